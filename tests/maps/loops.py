"""Plain NumPy loops to compare with, which share nothing with jaxbif."""

import numpy as np

# Short strides compile soonest, and a small pool has the fewest idle lanes to step.
ACCELERATOR = {"layout": "accelerator", "unroll": 2, "batch": 256}


def orbit(step, start, count):
    """The start, and the states after each of `count` applications of `step(state, n)`."""
    states = [np.asarray(start)]
    for n in range(count):
        states.append(np.asarray(step(states[-1], n)))
    return np.array(states)


def exponents(step, jacobian, start, transient, steps):
    """By a QR factorisation at every step."""
    states = orbit(step, start, transient + steps)
    frame = np.linalg.qr(np.random.default_rng(1).normal(size=(np.size(start),) * 2))[0]
    stretches = []
    for n, state in enumerate(states[:-1]):
        frame, triangle = np.linalg.qr(np.atleast_2d(jacobian(state, n)) @ frame)
        stretches.append(np.abs(np.diag(triangle)))
    return np.sort(np.log(stretches[transient:]).mean(axis=0))[::-1]
