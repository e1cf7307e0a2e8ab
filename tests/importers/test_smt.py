import numpy as np
import pytest
from smt.applications.mixed_integer import MixedIntegerKrigingModel
from smt.design_space import (
    CategoricalVariable,
    DesignSpace,
    FloatVariable,
    IntegerVariable,
    OrdinalVariable,
)
from smt.surrogate_models import GEKPLS, KPLS, KPLSK, KRG, QP, SGP, MixIntKernelType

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


@pytest.mark.parametrize("shift", [0.0, 1e5])
def test_a_quadratic_trend_has_a_mean_only(data, agrees, shift):
    kriging = trained(data.X + shift, data.y, poly="quadratic", noise0=[1e-2])
    model = palm.from_model(kriging)
    agrees(model, data.points + shift, kriging.predict_values(data.points + shift))
    with pytest.raises(palm.InputError, match="no standard deviation"):
        palm.std(model)


def mixed(data, variable, **options):
    X = np.column_stack([data.X[:, 0], np.resize([0, 1, 2], 40), np.round(data.X[:, 1])])
    space = DesignSpace([FloatVariable(-3, 4), variable, IntegerVariable(290, 345)])
    return trained(X, data.y, design_space=space, hyper_opt="Cobyla", noise0=[1e-2], **options)


def wrapped(**options):
    return MixedIntegerKrigingModel(KRG(**options))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"poly": "linear"},
        {"kind": wrapped},
        {"categorical_kernel": MixIntKernelType.GOWER},
        {"categorical_kernel": MixIntKernelType.CONT_RELAX},
    ],
    ids=["default", "linear", "wrapped", "gower", "relaxed"],
)
def test_integers_and_ordinals(data, agrees, options):
    kriging = mixed(data, OrdinalVariable(["low", "middle", "high", "top"]), **options)
    model = palm.from_model(kriging)
    points = np.column_stack([data.points[:, 0], np.resize([3, 1, 2, 0], 40), 295 + np.arange(40)])
    agrees(model, points, *moments_of(kriging, points))
    assert record_of(model).integers.tolist() == [False, True, True]
    assert record_of(model).domain.tolist() == [[-3, 0, 290], [4, 3, 345]]


def test_refusals(data):
    for source, named in [
        (KRG(), "not fitted"),
        (QP(), "QP"),
        (SGP(), "SGP"),
        (
            mixed(
                data, CategoricalVariable(list("abc")), categorical_kernel=MixIntKernelType.GOWER
            ),
            "palm.fit, which takes text",
        ),
        (trained(data.X, data.y, corr="pow_exp"), "power 1.9"),
    ]:
        with pytest.raises(palm.InputError, match=named):
            palm.from_model(source)
