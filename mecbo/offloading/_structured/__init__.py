"""`structured-tvbo`: Thompson sampling on a drifting model of each part of the cost. See docs/structured-tvbo.md.

Shapes
    K  regimes (the competing beliefs about how the network drifts)
    M  devices, n of which take part in an observation
    N  stations, and T = N + 1 targets, of which 0 is local
    G  candidate values of a knob
    S  parameters that all devices share, and d that each device has of its own

A device's cost has a *first* part (its CPU if local, else its radio) and, if offloaded, a *server* part.
Three *latents* per device, each linear in the parameters, give them:

    first = exp(FIRST) / softplus(QUALITY), or exp(FIRST) if local;    server = exp(SERVER)
"""

FIRST, QUALITY, SERVER = range(3)
