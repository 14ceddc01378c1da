"""A first fit: public capital and output in the US states (data: Munnell 1990)."""

import xpanel as xp

ds = xp.datasets.munnell()
print(ds.panel.describe(), end="\n\n")

formula = "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp"
print(ds.panel.cd_test("log(gsp)"), end="\n\n")  # do the states move together?

fits = {
    "FE": ds.panel.fe(formula),
    "CCEP": ds.panel.ccep(formula),
    "CCEMG": ds.panel.ccemg(formula),
}
print(xp.compare(fits, labels={"log(pcap)": "Public capital"}), end="\n\n")
print(fits["CCEP"].wald("log(pcap) + log(pc) + log(emp) = 1"))  # constant returns to scale
