"""Write the sample model files that a folder lacks, and add what they answer to its answers.json.

    PYTHONPATH=.:tests python tests/data/write_models.py tests/data/models_v1

Run it with the dependencies of .ci/oldest.txt, and then with the newest. The samples that hold
objects of scikit-learn are written under both. A sample that exists is never written again.
"""

import json
import sys
from pathlib import Path

import numpy as np
import saved_models
import sklearn

from sklearn_surrogates import io

# Between them, they hold every kind of object.
OF_PICKLES = """
    CoKriging FieldSurrogate SurrogateEnsemble ScaledSurrogate job_conditions outcome_mixed
    model_blind_terms model_bounds model_correlation_cubic_spline model_correlation_exponential
    model_correlation_matern32 model_correlation_power_exponential model_constant_regime
    model_directions model_field model_hessians model_mls_gradients model_named_Kriging
    model_output_warp_log model_output_warp_reciprocal model_svr_kriging model_svr_nu
    model_svr_polynomial model_sweep_RBFRegressor model_text_and_gaps_FieldSurrogate model_vecchia
"""

if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir(exist_ok=True)
    listing, release = folder / "answers.json", ".".join(sklearn.__version__.split(".")[:2])
    known = json.loads(listing.read_text()) if listing.exists() else {}
    stems = {name: name for name in OF_PICKLES.split()}
    for name, stem in (stems | {n: f"{n}_sklearn_{release}" for n in saved_models.BUILT}).items():
        if not (path := folder / f"{stem}.surrogate").exists():
            model, Z = saved_models.fitted(name)
            io.save(model, path)
            is_frame = hasattr(Z, "iloc")
            known[stem] = {"points": Z.to_dict("list") if is_frame else np.array(Z).tolist()}
            known[stem] |= {k: v.tolist() for k, v in saved_models.answers_of(model, Z).items()}
    lines = (f"{json.dumps(stem)}: {json.dumps(then)}" for stem, then in known.items())
    listing.write_text("{\n" + ",\n".join(lines) + "\n}\n")
