"""The estimator for pulses and echoes, with no kernel or behind one."""

from dataclasses import replace
from functools import partial

import numpy as np

from neurofri_hw.fri.estimate import Estimate, no_innovations
from neurofri_hw.fri.estimator import Estimator
from neurofri_hw.fri.inference.noise import Noise
from neurofri_hw.fri.inference.shape_error import Population
from neurofri_hw.fri.inference.tests import NO_EVENTS, ROUNDING, Diagnosis
from neurofri_hw.fri.problem import Observation, Problem
from neurofri_hw.fri.templates.detection import SKIRT, first_look
from neurofri_hw.fri.templates.findings import Finding, findings_of, unexplained
from neurofri_hw.fri.templates.search import Account
from neurofri_hw.fri.templates.template import MOST_CYCLES, Template, is_periodic, template_of
from neurofri_hw.fri.templates.trace import Trace, trace_of
from neurofri_hw.fri.templates.waves import drawn, fit_waves, summed

# A camera's pixels have unequal thresholds and lags. Empirical, as a share of an amplitude and of the pulse's length:
CAMERA_GAIN_STD, CAMERA_DELAY_STD = 0.05, 0.002


class PulseEstimator(Estimator[Observation]):
    """It learns the noise between the pulses, and how they differ from their template."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._noise: Noise | None = None
        self._population = Population()

    def margin(self, period: float) -> float:
        problem = self.problem.at(period)
        if is_periodic(problem):
            return 0.0
        template = template_of(problem)
        return 2 * max(abs(template.first), abs(template.last)) + template.length

    def fit(self, seen: Observation) -> Estimate:
        """Of a signal that does not repeat, it also gives the pulses just outside the window, for its neighbours."""
        problem = self.problem.at(seen.period)
        template = template_of(problem)
        if refusal := _before_fitting(template).refusal():
            return refusal
        trace = trace_of(problem, seen, template)
        if not len(trace.times):
            return _with_no_events(problem, seen.signals)
        look = first_look(problem, template, trace, self._noise)
        accounts = fit_waves(template, trace, look)
        if problem.filtered:  # the kernel's ringing passed for noise until its pulses were fitted
            ringing = summed(template, trace, [account.best.pulses for account in accounts])
            look = first_look(problem, template, trace, self._noise, ringing)
            accounts = fit_waves(template, trace, look)

        self._noise = look.levels.noise
        for account in accounts:
            self._population.learn(account.best.posterior)
        log_prior = self._population.log_prior
        found = [one for account in accounts for one in findings_of(account, log_prior)]
        pulses = [one for one in found if one.size >= problem.least_amplitude and _was_watched(problem, seen, one)]
        pulses, diagnosis = _as_counted(problem, pulses)

        fitted = summed(template, trace, [one.pulse for one in pulses])
        if problem.filtered and not problem.count and (trace.levels - fitted).var() > trace.levels.var() / 2:
            diagnosis = Diagnosis(unexplained="pulses make up less than half of the signal; check signal.pulse")
        faint = [one for one in found if one.size < problem.least_amplitude]
        spans = unexplained(template, trace, look.levels, pulses + faint, problem.least_amplitude)
        near = self.margin(problem.period) / 8
        reported = [one for one in pulses if is_periodic(problem) or -near < one.delay < problem.period + near]
        estimate = diagnosis.refusal() or _estimate(problem, template, reported, seen.signals)
        curves = partial(drawn, template, trace, look.baseline, [one.pulse for one in pulses])
        return _mentioning(
            replace(estimate, residual=_residual(trace, accounts), curves=curves), _within(problem, spans)
        )


def _before_fitting(template: Template) -> Diagnosis:
    if template.cycles <= MOST_CYCLES:
        return Diagnosis()
    cause = f"the pulse has {template.cycles:.0f} cycles, over the limit of {MOST_CYCLES}"
    return Diagnosis(loose=f"{cause}; decode the trace's envelope instead")


def _with_no_events(problem: Problem, signals: int) -> Estimate:
    diagnosis = Diagnosis(scarce=NO_EVENTS if problem.count else "")
    return diagnosis.refusal() or replace(no_innovations(signals), match=np.empty(0))


def _was_watched(problem: Problem, seen: Observation, one: Finding) -> bool:
    """Whether the middle half of its energy was, at least."""
    template = template_of(problem)
    (early,), (late,) = one.pulse.extents(template, template.core)
    return is_periodic(problem) or (seen.span[0] <= early and late <= seen.span[1])


def _as_counted(problem: Problem, pulses: list[Finding]) -> tuple[list[Finding], Diagnosis]:
    """A window of a trace gives its strongest pulses. A period has no others, or the count is wrong."""
    if problem.count is None:
        return pulses, Diagnosis()
    inside = [one for one in pulses if is_periodic(problem) or 0 <= one.delay < problem.period]
    inside.sort(key=lambda one: -one.size)
    kept, others = inside[: problem.count], inside[problem.count :]
    if len(kept) < problem.count:
        remedy = 'lower signal.count or the threshold, or give count = "auto"'
        return pulses, Diagnosis(needless=f"{len(kept)} pulses stand out of the noise, not {problem.count}; {remedy}")
    # A wave that is no larger than the counted pulses' own errors is clutter, as those are.
    clutter = min(max(one.shape_error for one in kept), SKIRT) * kept[-1].size
    if is_periodic(problem) and (more := sum(one.size > clutter for one in others)):
        holds = f"the signal holds {problem.count + more} pulses, not {problem.count}"
        return pulses, Diagnosis(unexplained=f"{holds}; raise signal.count or signal.least_amplitude")
    return [one for one in pulses if not any(one is other for other in others)], Diagnosis()


def _estimate(problem: Problem, template: Template, pulses: list[Finding], signals: int) -> Estimate:
    delays = np.array([one.delay for one in pulses])
    if is_periodic(problem):
        delays = delays % problem.period % problem.period  # twice, since -1e-17 % 1 is 1
    order = np.argsort(delays)
    pulses, gain_std, floor = [pulses[k] for k in order], problem.sensor.tolerance, ROUNDING * problem.period
    if problem.sensor.camera:
        gain_std, floor = gain_std + CAMERA_GAIN_STD, floor + CAMERA_DELAY_STD * template.length
    amplitudes = np.reshape([one.pulse.amplitudes for one in pulses], (-1, signals)).T
    amplitude_std = np.reshape([one.amplitude_std for one in pulses], (-1, signals)).T
    amplitude_std = np.hypot(amplitude_std, amplitudes * gain_std)
    amplitudes[np.isnan(amplitude_std)] = np.nan
    delay_std = np.hypot([one.delay_std for one in pulses], floor)
    match = np.array([one.match for one in pulses])
    return Estimate("ok", "", delays[order], delay_std, amplitudes, amplitude_std, match=match)


def _within(problem: Problem, spans: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """The parts of the spans that lie in the window. A periodic signal's go round its ends."""
    period = problem.period
    shifts = (-2 * period, -period, 0.0, period) if is_periodic(problem) else (0.0,)
    parts = ((max(begin + shift, 0.0), min(end + shift, period)) for begin, end in spans for shift in shifts)
    return sorted((begin, end) for begin, end in parts if begin < end)


def _mentioning(estimate: Estimate, spans: list[tuple[float, float]]) -> Estimate:
    if not spans:
        return estimate
    waves = "1 wave is" if len(spans) == 1 else f"{len(spans)} waves are"
    mention = f"{waves} not explained, or only in part"
    return replace(estimate, reason="; ".join(filter(None, (estimate.reason, mention))), unexplained=tuple(spans))


def _residual(trace: Trace, accounts: list[Account]) -> float | None:
    """The RMS error of the level in a cell with events, near the pulses, in thresholds."""
    groups = [account.best for account in accounts]
    errors = [(one.solution.residual / trace.thresholds[:, None])[~one.wave.trace.silent] for one in groups]
    return float(np.sqrt(np.mean(np.concatenate(errors) ** 2))) if sum(map(len, errors)) else None
