"""`structured-tvbo`: Thompson sampling on a drifting model of each part of the cost. See docs/structured-tvbo.md.

`prior`, `knobs`, `covariates`, `interference` and `design` state the model. `measurement`, `likelihood`, `jumps` and
`filters` learn it, with a bank of extended Kalman filters. `spikes` and `failures` add what a robust filter discounts.
`sample`, `assignment` and `decision` decide.

Shapes
    K  regimes: rival priors on how the network behaves, each with its own filter
    M  devices, n of which take part in an observation
    T  targets, of which 0 is local
    L  links: the permitted pairs of a device and a target
    G  candidate values of a knob
    P  parameters, E of which bear on any one task
    O  costs in an observation: n, or 1 if only their sum was told

A task's cost has a *first* part (its CPU if local, else its radio) and, if offloaded, a *server* part.
Three *latents*, each linear in the parameters, give them:

    first = exp(FIRST) / log(1 + exp(QUALITY)), or exp(FIRST) if local;    server = exp(SERVER)

The denominator is Shannon's rate. A model of a reward, such as throughput, has `sign` −1, and multiplies by it instead.
"""

FIRST, QUALITY, SERVER = range(3)
