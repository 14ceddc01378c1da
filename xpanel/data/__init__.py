"""Tables in, the calendar, and a Dataset seen as a panel."""
