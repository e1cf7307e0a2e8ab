"""BoTorch's pathwise draws: Fourier features of the prior, and a kernel sum that corrects them."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from botorch.acquisition.objective import IdentityMCObjective
from botorch.models.transforms.outcome import Log
from botorch.sampling import pathwise
from botorch.sampling.pathwise import utils

from palm._algebra.expressions import Expression, inputs_of, values_at
from palm._base.arrays import Floats
from palm._base.errors import InputError
from palm._importers.checks import probes_of
from palm._importers.coordinates import in_coordinates
from palm._importers.refusals import behaves_as, chosen_output, loaded, refusal
from palm._importers.torch.priors import Place, active_prior, member, place_of, trend_of
from palm._importers.torch.transforms import input_steps, outcome_steps, untransformed, view_after
from palm._importers.view import View
from palm._model.mean import PosteriorMean, record_of, unfolding_of
from palm._model.sampling import with_waves
from palm._model.waves import Waves

# Older versions lack these two.
_MODEL = loaded("botorch.models.deterministic", "MatheronPathModel")
_THOMPSON = loaded("botorch.acquisition.thompson_sampling", "PathwiseThompsonSampling")
PATHS = (pathwise.SamplePath, _MODEL, _THOMPSON)

_CURE = "Draw it with draw_matheron_paths and its default samplers, or use palm.sample."
_PARTS = (
    utils.ChainedTransform,
    utils.FeatureSelector,
    utils.InverseLengthscaleTransform,
    utils.OutputscaleTransform,
    utils.SineCosineTransform,
)


def convert_path(path: Any, output: int | None) -> Expression:
    """The checked value of a draw. `output` counts through its samples, and then its outputs."""
    if behaves_as(path, _THOMPSON, "forward", "_pathwise_forward"):
        chosen_output(output, 1)
        return _thompson(path)
    if behaves_as(path, _MODEL, "forward"):
        return convert_path(path.get_submodule("_path"), output)
    if behaves_as(path, pathwise.PathList, "forward") and path.join is None:
        counts = [(own, _samples(own).numel()) for own in path.paths]
        draws = [(own, index) for own, count in counts for index in range(count)]
        return convert_path(*draws[chosen_output(output, len(draws))])
    place = place_of(output, _samples(path))
    with torch.no_grad():
        model, waves = _parts(path, place)
        draw = with_waves(model, np.zeros(1), np.zeros(2), waves)
        _check(draw, model, waves, path, output or 0)
    return draw


def _thompson(acquisition: Any) -> Expression:
    is_plain = behaves_as(acquisition.objective, IdentityMCObjective, "forward")
    if not is_plain or acquisition.posterior_transform is not None:
        raise refusal(
            "PathwiseThompsonSampling with an objective or a posterior transform",
            "Draw each output with palm.sample, and combine the draws.",
        )
    if acquisition.samples is None:  # it draws when it is first asked, and keeps that draw
        acquisition.batch_size = 1
        acquisition.redraw(batch_size=1)
    if acquisition.batch_size != 1:
        raise refusal("PathwiseThompsonSampling of a joint batch", "Use a new one for each point.")
    chosen = getattr(acquisition, "ensemble_indices", None)
    return convert_path(acquisition.samples, None if chosen is None else int(chosen.ravel()[0]))


def _samples(path: Any) -> torch.Size:
    if not behaves_as(path, pathwise.MatheronPath, "forward") or path.input_transform is not None:
        raise refusal(f"this {type(path).__name__}", _CURE)
    maps = {"prior_paths": pathwise.KernelFeatureMap, "update_paths": pathwise.KernelEvaluationMap}
    for name, kind in maps.items():
        is_linear = behaves_as(path[name], pathwise.GeneralizedLinearPath, "forward")
        if not (is_linear and behaves_as(path[name].feature_map, kind, "forward")):
            raise refusal(f"a draw with its own kind of {name}", _CURE)
    return torch.Size(path["update_paths"].weight.shape[:-1])


def _parts(path: Any, place: Place) -> tuple[PosteriorMean, Waves]:
    """The update with the prior's mean, and the prior's waves in the units of that process."""
    prior_path, update = path["prior_paths"], path["update_paths"]
    centres, outcome = member(update.feature_map.points, 2, place), path.output_transform
    width = centres.shape[1]
    view = view_after(input_steps(update.feature_map.input_transform), place, None, width, {})
    offset, slope = trend_of(prior_path.bias_module, width, place)
    prior = active_prior(update.feature_map.kernel, width, place)
    prior, centres, slope = in_coordinates(view, prior, centres, slope)
    weights = member(update.weight, 1, place)
    model = view.applied_to(prior.expansion(centres, weights, offset=offset, slope=slope))

    steps, scale = outcome_steps(outcome and outcome.transform), 1.0
    column = place[-1] if outcome and outcome.num_outputs > 1 else 0
    for step in reversed(steps):
        if isinstance(step, Log):
            break
        scale *= member(step.stdvs, 2, place)[0, column]
    waves = _waves(prior_path, place, view, model)
    waves = replace(waves, cosines=scale * waves.cosines, sines=scale * waves.sines)
    return untransformed(model, steps, place, column), waves


def _waves(prior_path: Any, place: Place, view: View, model: PosteriorMean) -> Waves:
    features = prior_path.feature_map
    for transform in (features.input_transform, features.output_transform):
        pending = [transform]
        for part in pending:
            if not behaves_as(part, _PARTS, "forward") or features.bias is not None:
                raise refusal(f"Fourier features with a {type(part).__name__}", _CURE)
            pending += getattr(part, "transforms", ())
    width, count = len(view.columns), features.weight.shape[-2]
    axes = torch.eye(width).to(features.weight)
    rates = member(features.forward(features.input_transform(axes)), 2, place).T
    heights = member(features.output_transform(axes.new_zeros(1, count)), 2, place)[0, count:]
    sines, cosines = heights * member(prior_path.weight, 1, place).reshape(2, count)

    latent = unfolding_of(model).latent
    _, shifts, scales = zip(*view.columns, strict=True)
    is_placed = record_of(model).encoding is None
    own: Any = [column.input for column in view.columns] if is_placed else slice(None)
    frequencies, origin = np.zeros((count, latent.dimension)), np.zeros(latent.dimension)
    frequencies[:, own], origin[own] = rates / scales, shifts
    return Waves(inputs_of(latent), frequencies, cosines, sines, origin)


def _check(draw: Expression, model: PosteriorMean, waves: Waves, path: Any, index: int) -> None:
    points = path["update_paths"].weight.new_tensor(probes_of(model, confined=True))
    probes: Floats = points.cpu().double().numpy()
    expected = path(points).reshape(-1, len(probes))[index].cpu().double().numpy()
    found = values_at(draw, probes)
    if (log := record_of(model).log_outcome) is not None:
        found, expected = np.log(found + log.shift), np.log(expected + log.shift)
    variance = sum(component.variance for component in model.components)
    size = variance * np.abs(model.alpha).sum() + np.hypot(waves.cosines, waves.sines).sum()
    rounding = 256 * torch.finfo(points.dtype).eps * (size + np.abs(expected).max())
    if not (difference := np.abs(found - expected).max()) <= 1e-7 * np.ptp(expected) + rounding:
        raise InputError(
            f"The converted draw differs from this {type(path).__name__}'s own values by "
            f"{difference:.3g}, so it has a part that palm cannot see. {_CURE}"
        )
