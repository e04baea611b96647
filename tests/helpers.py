import contextlib

import jax
import numpy as np

from jaxbif.models.catalog import CATALOG


def window(name, *counts):
    """A built-in's good atlas."""
    pairs = zip(CATALOG[name].window.items(), counts, strict=True)
    return {key: np.linspace(*ends, count) for (key, ends), count in pairs}


def names(labels):
    """A variable of labels as words."""
    words = dict(
        zip(labels.attrs["flag_values"], labels.attrs["flag_meanings"].split(), strict=True)
    )
    return np.vectorize(words.get)(labels.values).tolist()


@contextlib.contextmanager
def counting_compiles():
    events = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
