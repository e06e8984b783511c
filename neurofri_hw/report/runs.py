"""The outcome of rigs run as tests: truth beside result, and JUnit XML."""

from collections import Counter
from xml.etree import ElementTree

import numpy as np

from neurofri_hw.core.results import Comparison, Result, RunReport
from neurofri_hw.report.text import aligned, measured, printable, tally_text, time_text, time_unit

SHOWN_SIGNALS = 2
LEAST_SHOWN_SHIFT = 1e-6  # of a period. The six digits of a true delay hide a smaller one


def shown_comparison(report: RunReport) -> Comparison | None:
    """That of the window which is drawn, or else the last."""
    paired = [comparison for comparison in report.comparisons if len(comparison.order)]
    drawn = (comparison for comparison in paired if report.trace and comparison.result is report.trace.result)
    return next(drawn, paired[-1] if paired else None)


def _side_by_side(comparison: Comparison) -> str:
    result, (size, unit) = comparison.result, time_unit(comparison.result.period_s)
    signals = range(min(len(result.amplitudes), len(comparison.true_amplitudes), SHOWN_SIGNALS))
    rows = [[f"true delay ({unit})", "found", "error", *["true amplitude", "found"] * len(signals)]]
    for n, k in enumerate(comparison.order.tolist()):
        row = [
            f"{comparison.true_delays[n] / size:.6g}",
            measured(result.delays_s[k] / size, result.delay_std_s[k] / size),
        ]
        row.append(time_text(comparison.delay_errors[n]))
        for s in signals:
            truth = comparison.true_amplitudes[s, n]
            row += [
                f"{truth:.4g}" if np.isfinite(truth) else "-",
                measured(result.amplitudes[s][k], result.amplitude_std[s][k]),
            ]
        rows.append(row)
    return aligned(rows)


def _origin_in_words(comparison: Comparison) -> list[str]:
    """Why the true delays are not the rig's own."""
    if abs(comparison.origin) <= LEAST_SHOWN_SHIFT * comparison.result.period_s:
        return []
    shift = f"{time_text(abs(comparison.origin))} {'before' if comparison.origin > 0 else 'after'}"
    return [f"The delays count from the window's start, which is {shift} the start of the rig's stimulus."]


def windows_line(results: list[Result]) -> str:
    """A last, partial window counts only if it is `ok`."""
    statuses = Counter(result.status for result in results if result.ok or not result.partial)
    return f"Windows: {tally_text(statuses.most_common()) or 'none'}"


def summary(report: RunReport) -> str:
    lines = []
    if comparison := shown_comparison(report):
        forgiven = f" (the errors leave out a common latency of {time_text(comparison.latency)})" * bool(
            comparison.latency
        )
        lines += [f"Window {comparison.result.window}{forgiven}:", *_side_by_side(comparison).split("\n")]
        lines += _origin_in_words(comparison)
    lines.append(windows_line(report.results))
    if comparison:
        worst = max(float(np.abs(one.delay_errors).max(initial=0)) for one in report.comparisons)
        lines[-1] += f". Worst delay error {time_text(worst)} ({worst / comparison.result.period_s:.1g} of a period)"
        if np.isfinite(comparison.true_amplitudes).all():
            lines[-1] += f", worst amplitude error {max(one.amplitude_error for one in report.comparisons):.2g}"
    if rate := report.rate:
        found = measured(rate.rate_hz, rate.rate_std_hz)
        lines.append(f"Rate: {found} Hz, where the truth is {rate.true_hz:.9g} Hz (off by {rate.error:.1g} of it)")
    return "\n".join(map(printable, lines))


def verdict(report: RunReport) -> str:
    notes = [*report.failures, *(f"the recording is kept as {path}" for path in report.recordings)]
    details = [*summary(report).split("\n"), *map(printable, notes)]
    return "\n  ".join([f"{'PASS' if report.passed else 'FAIL'} {printable(report.rig)}", *details])


def junit(reports: list[RunReport], errors: dict[str, str]) -> bytes:
    """`errors` holds the rigs that could not be run, with the reason."""
    failed, seconds = sum(not report.passed for report in reports), sum(report.seconds for report in reports)
    counts = {"tests": len(reports) + len(errors), "failures": failed, "errors": len(errors), "time": round(seconds, 3)}
    root = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(
        root, "testsuite", {key: str(value) for key, value in counts.items()}, name="neurofri"
    )
    for report in reports:
        case = ElementTree.SubElement(
            suite, "testcase", classname="rigs", name=printable(report.rig), time=f"{report.seconds:.3f}"
        )
        if not report.passed:
            ElementTree.SubElement(case, "failure", message=printable("; ".join(report.failures)))
        ElementTree.SubElement(case, "system-out").text = verdict(report)
    for name, reason in errors.items():
        case = ElementTree.SubElement(suite, "testcase", classname="rigs", name=printable(name))
        ElementTree.SubElement(case, "error", message=printable(reason))
    return bytes(ElementTree.tostring(root, "utf-8", xml_declaration=True))
