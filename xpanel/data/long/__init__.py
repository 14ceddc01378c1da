"""The rules by which long tables become a panel, in memory and on disk alike.

`CheckedTables` reads the tables to settle what each column holds, and then gives typed
rows. Those are sorted by unit, and `Pivot` lays them out.
"""
