import numpy as np
import pytest
from smt.surrogate_models import GEKPLS, KPLS, KPLSK, KRG, QP, SGP

import palm
from palm._model.mean import record_of

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning:smt"),
    pytest.mark.filterwarnings("error::palm.PalmWarning"),
]


def trained(X, y, kind=KRG, **options):
    defaults = {"n_start": 1, "theta_bounds": [0.2, 20.0], "theta0": [1.0], "print_global": False}
    kriging = kind(**defaults | options)
    kriging.set_training_values(X, y)
    kriging.train()
    return kriging


def moments_of(kriging, points, output=0):
    mean, variance = kriging.predict_values(points), kriging.predict_variances(points)
    return mean[:, output], np.sqrt(variance[:, output])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"poly": "linear"},
        {"corr": "pow_exp", "pow_exp_power": 2.0},
        {"eval_noise": True},
        {"noise0": [1e-2]},
        {"noise0": np.linspace(1e-3, 1e-1, 40), "use_het_noise": True},
        {"kind": KPLS, "n_comp": 2},
        {"kind": KPLS, "n_comp": 3},
        {"kind": KPLSK, "n_comp": 2},
    ],
    ids=lambda options: ",".join(options),
)
def test_kriging(data, agrees, options):
    kriging = trained(data.X, data.y, **options)
    model = palm.from_model(kriging)
    agrees(model, data.points, *moments_of(kriging, data.points))
    np.testing.assert_allclose(record_of(model).domain, [data.X.min(0), data.X.max(0)], rtol=1e-12)


@pytest.mark.parametrize("corr", ["abs_exp", "matern32", "matern52"])
def test_product_correlations_are_radial_in_one_input_only(data, agrees, corr):
    kriging = trained(data.X[:, :1], data.y, corr=corr, noise0=[1e-2])
    agrees(palm.from_model(kriging), data.points[:, :1], *moments_of(kriging, data.points[:, :1]))
    with pytest.raises(palm.InputError, match=f"{corr}, a product"):
        palm.from_model(trained(data.X, data.y, corr=corr))


def test_several_outputs_and_no_report(data, agrees, capsys):
    kriging = trained(data.X, data.Y, print_global=True)
    capsys.readouterr()
    model = palm.from_model(kriging, output=1)
    assert capsys.readouterr().out == ""
    agrees(model, data.points, *moments_of(kriging, data.points, 1))


def test_gradient_enhanced(data, agrees):
    X, limits = data.unit[:12], np.array([[0.0, 1.0]] * 3)
    kriging = GEKPLS(xlimits=limits, extra_points=1, delta_x=0.05, n_start=1, print_global=False)
    kriging.set_training_values(X, np.sin(9 * X).sum(axis=1))
    for axis in range(3):
        kriging.set_training_derivatives(X, 9 * np.cos(9 * X[:, axis]), axis)
    kriging.train()
    agrees(palm.from_model(kriging), data.unit, *moments_of(kriging, data.unit))


def test_reinterpolation_has_a_mean_only(data, agrees):
    kriging = trained(data.X, data.y, eval_noise=True, is_ri=True)
    model = palm.from_model(kriging)
    agrees(model, data.points, kriging.predict_values(data.points))
    with pytest.raises(palm.InputError):
        palm.std(model)


def test_refusals(data):
    for source, named in [
        (KRG(), "not fitted"),
        (QP(), "QP"),
        (SGP(), "SGP"),
        (trained(data.X, data.y, poly="quadratic"), "quadratic"),
        (trained(data.X, data.y, corr="pow_exp"), "power 1.9"),
    ]:
        with pytest.raises(palm.InputError, match=named):
            palm.from_model(source)
