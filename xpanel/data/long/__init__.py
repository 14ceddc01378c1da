"""The rules by which long tables become a panel, in memory and on disk alike.

`CheckedTables` reads the tables once to settle what each column holds, and again to give typed
rows. Those are sorted by unit, and `Pivot` lays them out.
"""
