"""Rerun cells of the five papers' simulation tables, and print them beside the printed values.

`python benchmarks/papers [PAPER ...]` prints the tables of `docs/replication.md`.
"""

import sys

import bai_kao
import de_vos_everaert
import juodis_sarafidis
import kapetanios_serlenga_shin
import zhou_zhang
from cells import report
from distributed import Client

PAPERS = (de_vos_everaert, zhou_zhang, kapetanios_serlenga_shin, bai_kao, juodis_sarafidis)

if __name__ == "__main__":
    by_name = {paper.__name__: paper for paper in PAPERS}
    with Client(threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"):
        for name in sys.argv[1:] or by_name:
            print(f"\n## {name}\n")
            report(by_name[name].cells(), by_name[name].REPLICATIONS)
