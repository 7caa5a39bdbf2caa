"""
Optimize an aerostructural wing
===============================

Minimize the fuel burn of a transport wing in 100 runs of OpenAeroStruct (the extra ``wing``
installs it). Lift must equal weight, the spar must not fail, and its wall must fit inside it.
Gradient-based optimization with exact adjoints reaches 71456 kg.

The simulator misbehaves as real ones do. Some designs give a negative or an astronomical fuel burn,
and some make its solver raise an exception. Nothing here guards against that: the optimizer does.
The problem follows Ghoreishi, Friedman and Allaire (2019), section 6.
"""

# sphinx_gallery_thumbnail_path = 'pictures/overview.png'
import warnings

import numpy as np

from sklearn_surrogates.optimize import minimize

try:
    import openmdao.api as om
    from openaerostruct.integration import aerostruct_groups
    from openaerostruct.meshing.mesh_generator import generate_mesh
except ImportError as error:
    raise SystemExit("This example needs the extra 'wing': pip install '.[wing]'") from error

BEST_KNOWN = 71456
BOUNDS = {
    "tip_twist": (-15, 15),
    "root_twist": (-15, 15),
    "tip_wall": (0.001, 0.25),
    "root_wall": (0.001, 0.25),
    "taper": (0.2, 1.5),
    "chord_ratio": (0.9, 1.1),
}
LIMITS = {"stress_to_allowed": (None, 1), "wall_minus_radius": (None, 0), "lift_to_weight": (1, 1)}
FLIGHT = {
    "v": (248.136, "m/s"),
    "alpha": (5.0, "deg"),
    "Mach_number": (0.84, None),
    "re": (1e6, "1/m"),
    "rho": (0.38, "kg/m**3"),
    "CT": (9.80665 * 17e-6, "1/s"),
    "R": (11165e3, "m"),
    "W0": (120e3, "kg"),
    "speed_of_sound": (295.4, "m/s"),
    "load_factor": (1.0, None),
    "empty_cg": (np.zeros(3), "m"),
}


def surface(design):
    """OpenAeroStruct's description of the wing: a CRM planform with a tube spar."""
    planform = {"num_y": 7, "num_x": 2, "wing_type": "CRM", "symmetry": True, "num_twist_cp": 2}
    shape = {
        "mesh": generate_mesh(planform)[0],
        "twist_cp": np.array([design["tip_twist"], design["root_twist"]]),
        "taper": design["taper"],
        "chord_cp": np.array([design["chord_ratio"]]),
        "t_over_c_cp": np.array([0.12]),
    }
    aerodynamics = {"S_ref_type": "wetted", "CL0": 0.0, "CD0": 0.015, "k_lam": 0.05}
    aerodynamics |= {"c_max_t": 0.303, "with_viscous": True, "with_wave": False}
    structure = {
        "fem_model_type": "tube",
        "thickness_cp": np.array([design["tip_wall"], design["root_wall"]]),
        "fem_origin": 0.35,
        "E": 70e9,
        "G": 30e9,
        "yield": 500e6,
        "safety_factor": 2.5,
        "mrho": 3000.0,
        "wing_weight_ratio": 1.0,
        "struct_weight_relief": False,
        "distributed_fuel_weight": False,
        "exact_failure_constraint": False,
    }
    return {"name": "wing", "symmetry": True} | shape | aerodynamics | structure


def coupled_model(wing):
    problem = om.Problem(reports=False)
    model = problem.model
    flight = model.add_subsystem("flight", om.IndepVarComp(), promotes=["*"])
    for name, (value, units) in FLIGHT.items():
        flight.add_output(name, value, units=units)
    model.add_subsystem("wing", aerostruct_groups.AerostructGeometry(surface=wing))
    cruise = aerostruct_groups.AerostructPoint(surfaces=[wing])
    model.add_subsystem("cruise", cruise, promotes_inputs=list(FLIGHT))
    wiring = {
        "coupled.wing.{}": ["mesh", "nodes", "local_stiff_transformed"],
        "wing_perf.{}": ["nodes", "radius", "thickness", "t_over_c"],
        "total_perf.wing_{}": ["cg_location", "structural_mass"],
    }
    for target, names in wiring.items():
        for name in names:
            model.connect(f"wing.{name}", "cruise." + target.format(name))
    problem.setup()
    problem.set_solver_print(-1)
    return problem


def simulate(design):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem = coupled_model(surface(design))
        problem.run_model()
    return {
        "fuel_burn": problem["cruise.fuelburn"].item(),
        "stress_to_allowed": 1 + problem["cruise.wing_perf.failure"].max(),
        "wall_minus_radius": problem["cruise.wing_perf.thickness_intersects"].max(),
        "lift_to_weight": 1 - problem["cruise.L_equals_W"].item(),
    }


def optimize_wing(**options):
    return minimize(
        simulate,
        BOUNDS,
        max_evals=100,
        objective="fuel_burn",
        limits=LIMITS,
        equality_tol=1e-3,
        **options,
    )


if __name__ == "__main__":
    result = optimize_wing(progress=True, random_state=0)
    print(result.message)
    print(f"Fuel burn {result.fun:.0f} kg, {result.fun / BEST_KNOWN - 1:+.2%} from the best known:")
    for name, value in result.x.items():
        print(f"  {name:12}{value:8.4f}")
