"""
A field from finite elements
============================

A cantilever with a soft patch bends under its own weight, and scikit-fem solves for its stress at
1573 nodes. ``FieldSurrogate`` learns the whole field from 60 runs, over the place, the width and
the softness of the patch. Its ``std`` shows where the prediction is least sure, but
understates the error for a patch as narrow and soft as the one below.
"""

import matplotlib.pyplot as plt
import numpy as np
import skfem
from skfem.helpers import ddot, sym_grad
from skfem.models.elasticity import lame_parameters, linear_stress

from sklearn_surrogates import FieldSurrogate, plot
from sklearn_surrogates.sampling import latin_hypercube

mesh = skfem.MeshQuad.init_tensor(np.linspace(0, 4, 121), np.linspace(0, 0.6, 13))
vectors = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad1()), intorder=2)
scalars = vectors.with_element(skfem.ElementQuad1())
hooke = linear_stress(*lame_parameters(30e3, 0.2))  # concrete, in MPa
elasticity = skfem.BilinearForm(lambda u, v, w: w.sound * ddot(hooke(sym_grad(u)), sym_grad(v)))
weight = skfem.LinearForm(lambda v, w: -0.024 * v[1]).assemble(vectors)
wall = vectors.get_dofs(lambda x: x[0] == 0)


def bending_stress(place, width, loss):
    x, y = np.asarray(vectors.global_coordinates())
    sound = 1 - loss * np.exp(-((x - place) ** 2 + (y - 0.6) ** 2) / width**2)
    moved = skfem.solve(*skfem.condense(elasticity.assemble(vectors, sound=sound), weight, D=wall))
    return scalars.project(sound * hooke(sym_grad(vectors.interpolate(moved)))[0, 0])


# %%
# The surrogate takes three lines.

X = latin_hypercube(60, [(0.5, 2.0), (0.2, 0.5), (0.1, 0.8)], random_state=0)
model = FieldSurrogate().fit(X, [bending_stress(*x) for x in X])
mean, std = model.predict([[1.1, 0.25, 0.7]], return_std=True)

# %%
# The prediction of a new run, its error and its ``std``.

truth = bending_stress(1.1, 0.25, 0.7)
fields = {"predicted stress, MPa": mean[0], "error": np.abs(mean[0] - truth), "std": std[0]}
_, axes = plt.subplots(3, figsize=(8, 4.5), layout="constrained")
for ax, (title, field) in zip(axes, fields.items()):
    plt.colorbar(ax.tripcolor(*mesh.p, field, shading="gouraud"), aspect=8)
    ax.set(title=title, aspect="equal")

# %%
# A curve is a field too: the stress along the top edge, here from only 15 of the runs.

top = mesh.p[1] == 0.6
edge = FieldSurrogate().fit(X[:15], [bending_stress(*x)[top] for x in X[:15]])
ax = plot.curve(edge, [1.1, 0.25, 0.7], grid=mesh.p[0, top], observed=truth[top])
ax.set(xlabel="distance from the wall, m", ylabel="stress, MPa")
plt.show()
