"""The McKendrick-von Foerster equation along its characteristics.

    dX/dt + dX/da = -mu X + D X'' - v X',    X(0, t) = immigration + litter * integral of beta X

In fission the parent is lost too. Rates that use the size get the mean size (Gurtin-MacCamy).
"""
