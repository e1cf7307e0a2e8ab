"""The reference models, by set."""

_MATERNS = ("matern12", "matern32", "matern52")
_PAIRS = (
    *("agnp", "autoam", "benzylation", "crossed_barrel", "p3ht", "perovskite"),
    *("noisefree_borehole", "noisefree_branin", "noisefree_hartmann6"),
)
HEADLINE = (
    *("eggholder_n100", "eggholder_n500", "eggholder_n1500", "benzylation_rbf", "autoam_rbf"),
    *("autoam_matern52", "crossed_barrel_rbf", "schwefel_d6_n400", "schwefel_d6_n600", "prior_0"),
)
EASIER = (
    *(f"{name}_{kernel}" for name in _PAIRS for kernel in ("rbf", "matern52")),
    *("autoam_matern12", "autoam_matern32", "hplc_rbf", "ackley_d8_rbf", "collapsed_lengthscale"),
    *(f"eggholder_n{size}" for size in (100, 500, 1000, 1500, 15000)),
    *(f"{name}_{kernel}" for name in ("eggholder_n500", "schwefel_d6_n400") for kernel in _MATERNS),
    *(f"schwefel_d{dimension}_n400" for dimension in (2, 4, 6, 8)),
    *("schwefel_d6_n200", "schwefel_d6_n600", "prior_0", "prior_1", "prior_5", "prior_7"),
)
HARD = (
    *("ackley_d8_matern52", "ackley_d12_rbf", "schwefel_d10_n400", "styblinski_d8_rbf"),
    *("prior_2", "prior_3", "prior_4", "prior_6"),
)
WIDE = tuple(
    f"wide/{name}"
    for name in (
        "ackley_d100_n400_rbf",
        "ackley_d15_n150_matern52",
        "ackley_d15_n150_rbf",
        "ackley_d20_n300_matern52_even",
        "ackley_d30_n200_matern52",
        "ackley_d30_n200_rbf",
        "ackley_d50_n300_rbf",
        "dixon_d25_n200_rbf",
        "griewank_d40_n300_rbf",
        "levy_d15_n150_matern52",
        "levy_d15_n150_rbf",
        "levy_d20_n300_rbf_even",
        "levy_d30_n200_rbf",
        "rastrigin_d20_n200_matern52",
        "rastrigin_d20_n200_rbf",
        "rosenbrock_d15_n300_rbf_even",
        "rosenbrock_d20_n200_rbf",
        "slope_d16_n200_matern52_even",
        "slope_d16_n200_rbf",
        "styblinski_d15_n150_rbf",
    )
)
_SNAPSHOTS = {
    "ackley_d10": (30, 60, 100),
    "ackley_d20": (50, 100),
    "branin_d2": (10, 30),
    "hartmann_d3": (12, 40),
    "hartmann_d6": (20, 50, 100),
    "levy_d10": (30, 60, 100),
    "michalewicz_d5": (20, 70),
    "rosenbrock_d12": (35, 100),
    "shekel_d4": (15, 60),
    "styblinski_d8": (25, 60, 100),
}
LOOPS = tuple(f"loops/{name}_n{size}" for name, sizes in _SNAPSHOTS.items() for size in sizes)
