"""The arguments of a calibration as plain data, so that its journal can be read without them."""

from typing import Any

import numpy as np

from sklearn_surrogates._probability.records import read_distribution, write_distribution
from sklearn_surrogates._utils.typing import Array, Plain
from sklearn_surrogates.optimize._study import Measurement, read_array, write_array


def _key(name: Any) -> Any:
    return name if isinstance(name, str | int | float | None) else str(name)


def _write_sigma(sigma: Array | None) -> Any:
    if sigma is None or np.isnan(sigma).all():
        return None
    return float(sigma.flat[0]) if np.ptp(sigma) == 0 else write_array(sigma)


def _read_sigma(stored: Any) -> Any:
    return read_array(stored) if isinstance(stored, dict) else stored


def write_settings(
    measurement: Measurement, errors: str, priors: dict[Any, Any], coordinates: dict[Any, Array]
) -> Plain:
    observed, sigma = {None: measurement.observed}, {None: measurement.sigma}
    if measurement.shapes is not None:
        observed = measurement.by_name(measurement.observed)
        sigma = {} if measurement.sigma is None else dict(measurement.by_name(measurement.sigma))
    experiments = [
        {
            "name": _key(name),
            "observed": write_array(np.asarray(values)),
            "sigma": _write_sigma(sigma.get(name)),
            "discrepancy": write_array(coordinates.get(name)),
        }
        for name, values in observed.items()
    ]
    is_table = measurement.shapes is None and measurement.names
    return {
        "experiments": experiments,
        "columns": list(map(str, measurement.names or [])) if is_table else None,
        "labels": measurement.labels,
        "errors": errors,
        "priors": [[_key(name), write_distribution(prior)] for name, prior in priors.items()],
    }


def read_settings(settings: Plain) -> Plain:
    """As arguments of the constructor."""
    readers = {"observed": read_array, "sigma": _read_sigma, "discrepancy": read_array}
    found: Plain = {
        key: {one["name"]: read(one[key]) for one in settings["experiments"]}
        for key, read in readers.items()
    }
    if None in found["observed"]:
        found = {key: parts[None] for key, parts in found.items()}
    if columns := settings["columns"]:
        found["observed"] = found["observed"].view([(name, "<f8") for name in columns])[..., 0]
    priors = {name: read_distribution(prior) for name, prior in settings["priors"]}
    return found | {"errors": settings["errors"], "priors": priors}
