"""Mutation testing: draw faults at random, and see whether the quick tests catch them. Needs POSIX, and `coverage`.

    python -m tests.faults --seed 1 --count 40 [AREA ...]
    python -m tests.faults --again neurofri_hw/core/source.py:64:0 ...

All happens in a scratch copy, which is kept for the next run. A fault is planted in a module's cached bytecode, not in
its source, so Numba compiles again only the functions that the fault changes. (mutmut and Cosmic Ray rewrite the file.)
"""

import argparse
import ast
import copy
import hashlib
import importlib.util
import marshal
import multiprocessing
import os
import pickle
import random
import re
import shutil
import signal
import sys
import time
from collections import Counter, defaultdict
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import pytest

# A glob alone takes whole files. With a pattern, it takes the functions whose source matches.
LOSS = r"Gap\(|(warn|tell)\(\s*f?\".*(left out|cut short|gaps|damaged|incomplete|stopped|went away|ends inside)"
DIAGNOSES = ("fri/**/*.py", r"Diagnosis[(.]")
AREAS = {
    "tests": ["fri/inference/tests.py", "fri/**/judge.py", "fri/**/verdict.py", "stream/continuity.py", DIAGNOSES],
    "noise": ["fri/**/noise.py", "fri/inference/shape_error.py", "fri/edges/variance.py"],
    "clock": ["fri/inference/clock.py", "fri/inference/following.py", "fri/inference/rate.py", "stream/tracking.py"],
    "decoder": [
        "stream/decoder.py",
        "stream/cutting.py",
        "stream/windows.py",
        "stream/learning.py",
        "stream/buffer.py",
    ],
    "losses": [(glob, LOSS) for glob in ("recordings/**/*.py", "devices/**/*.py", "acquire/*.py", "core/source.py")],
}
ROOT = Path(__file__).resolve().parents[1]
CACHE = Path.home() / ".cache" / "neurofri-faults" / hashlib.sha256(bytes(ROOT)).hexdigest()[:8]
SCRATCH = CACHE / "checkout"
COPIED = ("neurofri_hw", "firmware_sim", "tests", "rigs", "docs")
# Imported once, before the forks.
LIBRARIES = ("numba", "scipy.linalg", "scipy.optimize", "scipy.signal", "scipy.special", "pydantic", "typer")
# A test hangs if it takes this many times as long as it did, plus some seconds; more if Numba may have to compile.
HANG_RATIO, HANG_S, COMPILING_S = 5, 30, 150
MOST_BYTES = 8 << 30  # of memory, since a fault can make a loop that allocates for ever

PAIRS = [(ast.Lt, ast.GtE), (ast.Gt, ast.LtE), (ast.Eq, ast.NotEq), (ast.Is, ast.IsNot), (ast.In, ast.NotIn)]
PAIRS += [(ast.And, ast.Or), (ast.Add, ast.Sub), (ast.Mult, ast.Div)]
PAIRS += [("min", "max"), ("minimum", "maximum"), ("argmin", "argmax")]
OPPOSITE = dict(PAIRS) | {second: first for first, second in PAIRS} | {ast.FloorDiv: ast.Mult}
REMOVABLE_CALLS = ("abs", "sqrt", "clip", "sorted")  # each gives something like its first argument


class Place(NamedTuple):
    """A node of a module, and the definition that it is part of."""

    node: ast.AST
    owner: ast.AST | None  # the outermost function, or else the assignment of a constant
    name: str  # the owner's, with its class


class Fault(NamedTuple):
    path: str
    place: Place
    replacement: ast.AST
    number: int  # among the faults of its line

    @property
    def label(self):
        return f"{self.path}:{self.place.node.lineno}:{self.number}"

    @property
    def change(self):
        return " -> ".join(" ".join(ast.unparse(node).split())[:100] for node in (self.place.node, self.replacement))


class Test(NamedTuple):
    """What a test did with no fault."""

    cpu_s: float
    wall_s: float
    reached: frozenset  # (file, function), and (file, function, text of a line): these outlast edits, unlike numbers


# The faults


@cache
def sources():
    return {path.relative_to(SCRATCH).as_posix(): path.read_text() for path in SCRATCH.glob("neurofri_hw/**/*.py")}


@cache
def tree(path):
    return ast.parse(sources()[path])


@cache
def places(path):
    def below(parent, owner, name):
        for field, value in ast.iter_fields(parent):
            for node in value if isinstance(value, list) else [value]:
                if not hasattr(node, "_fields") or field in ("annotation", "returns"):
                    continue
                inner = owner, name
                if owner is None and isinstance(node, ast.ClassDef):
                    inner = None, f"{node.name}."
                elif owner is None and isinstance(node, ast.FunctionDef):
                    inner = node, name + node.name
                elif owner is None and isinstance(node, ast.Assign | ast.AnnAssign):
                    inner = node, name + ast.unparse(node).partition("=")[0].partition(":")[0]
                if hasattr(node, "lineno"):
                    yield Place(node, *inner)
                yield from below(node, *inner)

    return list(below(tree(path), None, ""))


def changed(node, **fields):
    node = copy.copy(node)
    vars(node).update(fields)
    return node


def name_of(node):
    return getattr(node, "id", None) or getattr(node, "attr", None)


def can_be_deleted(node, owner):
    """Not the only assignment to a name, since any test at all would catch that."""
    if isinstance(node, ast.Assign):
        stores = [one for one in ast.walk(owner) if isinstance(getattr(one, "ctx", None), ast.Store)]
        earlier = {one.id for one in stores if isinstance(one, ast.Name) and one.lineno < node.lineno}
        earlier |= {one.arg for one in ast.walk(owner) if isinstance(one, ast.arg)}
        names = {one.id for one in ast.walk(node) if one in stores and isinstance(one, ast.Name)}
        return isinstance(owner, ast.FunctionDef) and owner.name != "__init__" and names <= earlier
    if isinstance(node, ast.Expr):
        return not isinstance(node.value, ast.Constant)
    if isinstance(node, ast.Return):
        return node is not owner.body[-1]
    return isinstance(node, ast.AugAssign | ast.Raise | ast.Break | ast.Continue)


def replacements(node, owner):
    if isinstance(node, ast.Compare):
        for n, op in enumerate(node.ops):
            yield changed(node, ops=[*node.ops[:n], OPPOSITE[type(op)](), *node.ops[n + 1 :]])
    if isinstance(node, ast.BoolOp | ast.BinOp | ast.AugAssign) and type(node.op) in OPPOSITE:
        yield changed(node, op=OPPOSITE[type(node.op)]())
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not | ast.Invert):
        yield node.operand
    if isinstance(node, ast.Constant) and type(node.value) in (int, float):
        yield ast.Constant(node.value + 1 if isinstance(node.value, int) else 2 * node.value or 1.0)
    if isinstance(node, ast.Call) and name_of(node.func) in OPPOSITE:
        field = "id" if isinstance(node.func, ast.Name) else "attr"
        yield changed(node, func=changed(node.func, **{field: OPPOSITE[name_of(node.func)]}))
    if isinstance(node, ast.Call) and ast.unparse(node.func).split(".", 1)[-1] in REMOVABLE_CALLS and node.args:
        yield node.args[0]
    if can_be_deleted(node, owner):
        yield ast.Pass()


@cache
def faults_in(path):
    conditions = {place.node.test for place in places(path) if isinstance(place.node, ast.If | ast.IfExp)}
    found, on_line = [], Counter()
    for place in (place for place in places(path) if place.owner):
        forced = [ast.Constant(True), ast.Constant(False)] if place.node in conditions else []
        for replacement in (*replacements(place.node, place.owner), *forced):
            found.append(Fault(path, place, replacement, on_line[place.node.lineno]))
            on_line[place.node.lineno] += 1
    return found


def faults_of(area):
    found = {}
    for entry in AREAS[area]:
        glob, pattern = (entry, "") if isinstance(entry, str) else entry
        paths = sorted(path.relative_to(SCRATCH).as_posix() for path in SCRATCH.glob(f"neurofri_hw/{glob}"))
        if not paths:
            raise SystemExit(f"no file matches {glob}; correct AREAS")
        for path in paths:
            lines = sources()[path].splitlines()
            for fault in faults_in(path):
                if re.search(pattern, "\n".join(lines[fault.place.owner.lineno - 1 : fault.place.owner.end_lineno])):
                    found[fault.label] = fault
    return list(found.values())


@contextmanager
def planted(fault):
    """As bytecode that Python does not check against its source (PEP 552)."""
    module = copy.deepcopy(tree(fault.path), {id(fault.place.node): fault.replacement})
    ast.copy_location(fault.replacement, fault.place.node)
    code = compile(ast.fix_missing_locations(module), SCRATCH / fault.path, "exec")
    cached = Path(importlib.util.cache_from_source(SCRATCH / fault.path))
    cached.parent.mkdir(exist_ok=True)
    cached.write_bytes(importlib.util.MAGIC_NUMBER + b"\1\0\0\0" + bytes(8) + marshal.dumps(code))
    try:
        yield
    finally:
        cached.unlink()


# Running tests


def refresh_scratch():
    """The first copy takes Numba's cache along, and keeps the files' times so that it stays valid."""
    for folder in COPIED:
        left_out = shutil.ignore_patterns("__pycache__" if (SCRATCH / folder).exists() else "*.pyc")
        shutil.copytree(ROOT / folder, SCRATCH / folder, ignore=left_out, dirs_exist_ok=True)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy2(ROOT / name, SCRATCH / name)
    for path in SCRATCH.rglob("*.py"):
        if not (ROOT / path.relative_to(SCRATCH)).exists():
            path.unlink()
    for path in SCRATCH.glob("neurofri_hw/**/*.pyc"):  # a run that was killed leaves its fault behind
        path.unlink()
    with suppress(FileExistsError):
        (CACHE / "shared").symlink_to(ROOT.parent / "shared")


def run_pytest(files, plugin):
    """In a fork, which this turns into a process of the scratch copy."""
    import resource

    from hypothesis import Phase, settings

    os.setsid()
    os.chdir(SCRATCH)
    resource.setrlimit(resource.RLIMIT_DATA, (MOST_BYTES, MOST_BYTES))
    with open(CACHE / "pytest.log", "w") as log:
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)
    os.environ["PYTHONPATH"] = sys.path[0] = str(SCRATCH)
    sys.modules.pop("tests", None)
    settings.register_profile("no shrinking", phases=[Phase.explicit, Phase.generate])
    settings.load_profile("no shrinking")
    pytest.main(["-q", "--tb=line", "-p", "no:cacheprovider", f"--basetemp={CACHE / 'tmp'}", *files], [plugin])


@contextmanager
def running(files, plugin_class, *arguments):
    """Gives the pipe on which the plugin reports. Whatever the tests start ends with them."""
    ours, theirs = multiprocessing.Pipe(duplex=False)
    child = multiprocessing.get_context("fork").Process(
        target=run_pytest, args=(files, plugin_class(theirs, *arguments))
    )
    child.start()
    theirs.close()
    try:
        yield ours
    finally:
        with suppress(ProcessLookupError):
            os.killpg(child.pid, signal.SIGKILL)
        child.join()


class Mapping:
    """Reports what each test reaches. Tests that fail or skip with no fault are left out."""

    def __init__(self, pipe):
        self.pipe, self.passed = pipe, True

    def pytest_runtest_logreport(self, report):
        self.passed &= report.passed

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_protocol(self, item):
        from coverage import Coverage
        from numba.core.event import install_timer

        tracer, compiling = Coverage(None, config_file=False, include=[f"{SCRATCH}/neurofri_hw/*"]), []
        self.passed, cpu_s, wall_s = True, sum(os.times()[:4]), time.monotonic()
        with tracer.collect(), install_timer("numba:compiler_lock", compiling.append):
            result = yield
        cpu_s, wall_s = sum(os.times()[:4]) - cpu_s, time.monotonic() - wall_s
        data, reached = tracer.get_data(), set()
        for file in data.measured_files():
            keys = line_keys(Path(file).relative_to(SCRATCH).as_posix())
            reached |= {keys[line] for line in data.lines(file) if line in keys}
        share = max(0, 1 - sum(compiling) / wall_s)  # Numba compiles only once
        test = Test(cpu_s * share, wall_s * share, frozenset(reached | {key[:2] for key in reached}))
        self.pipe.send((item.nodeid, tuple(test) if self.passed else None))
        return result


class Trial:
    """Runs the chosen tests in their order, and reports each one's start, and any failure."""

    def __init__(self, pipe, chosen):
        self.pipe, self.chosen = pipe, chosen

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, items):
        collected = {item.nodeid: item for item in items}
        items[:] = [collected[name] for name in self.chosen if name in collected]

    def pytest_runtest_logstart(self, nodeid):
        self.pipe.send(("started", nodeid))

    def pytest_runtest_logreport(self, report):
        if report.failed:
            self.pipe.send(("caught", report.nodeid))

    pytest_collectreport = pytest_runtest_logreport

    def pytest_sessionfinish(self):
        self.pipe.send(("survived", ""))


@cache
def line_keys(path):
    """For the lines in the bodies of functions."""
    lines = sources()[path].splitlines()
    return {
        n: (path, place.name, lines[n - 1].strip())
        for place in places(path)
        if isinstance(place.node, ast.FunctionDef) and place.node is place.owner
        for n in range(place.node.body[0].lineno, place.node.end_lineno + 1)
    }


def mapped_tests(wanted):
    """Each test file is run with no fault, once, and again when it has changed."""
    paths = [path for name in wanted for path in (SCRATCH / name, *(SCRATCH / name).rglob("test_*.py"))]
    stores = {
        path.relative_to(SCRATCH).as_posix(): CACHE / "map" / hashlib.sha256(path.read_bytes()).hexdigest()
        for path in paths
        if path.is_file()
    }
    found = {file: {} for file, store in sorted(stores.items()) if not store.exists()}
    if found:
        print(f"finding what the tests of {len(found)} files reach", flush=True)
        with running(list(found), Mapping) as pipe, suppress(EOFError):
            while True:
                name, test = pipe.recv()
                if test:
                    found[name.partition("::")[0]][name] = test
                else:
                    print(f"left out, since it fails or skips with no fault: {name}", flush=True)
        log = (CACHE / "pytest.log").read_text()
        if "Interrupted" in log or not re.search(r"\d+ (passed|deselected).*\s*\Z", log):
            raise SystemExit(log)
    (CACHE / "map").mkdir(exist_ok=True)
    for file, tests in found.items():
        stores[file].write_bytes(pickle.dumps(tests))
    return {name: Test(*test) for store in stores.values() for name, test in pickle.loads(store.read_bytes()).items()}


# Choosing tests


@cache
def mentions():
    found = defaultdict(list)
    for path in sources():
        for place in places(path):
            if isinstance(getattr(place.node, "ctx", None), ast.Load):
                found[name_of(place.node)].append((path, place))
    return found


@cache
def words_in(file):
    return set(re.findall(r"\w+", (SCRATCH / file).read_text()))


def reaching(path, place, tests, seen):
    """The tests that ran its line, or else its function. Constants, compiled code and other processes cannot be
    traced, so for those it is the tests that reach a line which names them, and those whose own file does."""
    for key in (line_keys(path).get(place.node.lineno), (path, place.name)):
        if found := {name for name, test in tests.items() if key in test.reached}:
            return found
    names = set(re.findall(r"\w+", place.name)) - seen
    seen |= names
    uses = [use for name in sorted(names) for use in mentions()[name]]
    uses = [use for use in uses if use[0] == path or f".{Path(path).stem} import" in sources()[use[0]]] or uses
    direct = {name for name in tests if names and {Path(path).stem, *names} <= words_in(name.partition("::")[0])}
    return direct | {name for use in uses for name in reaching(*use, tests, seen)}


def in_order(names, fault, tests, catches):
    """By cost over likelihood. Likely are a test that has caught faults in this file, one whose path is like the
    file's, and the first cases of a test with many."""
    words, cases, costs = set(re.findall("[a-z]+", fault.path)), Counter(), {}
    for name in sorted(names, key=lambda name: (tests[name].cpu_s, name)):
        function = name.partition("[")[0]
        cases[function] += 1
        alike = len(words & set(re.findall("[a-z]+", name.partition(".py")[0])))
        costs[name] = (tests[name].cpu_s + 0.05) * cases[function] / 3**alike / (1 + 10 * catches[fault.path, name])
    return sorted(costs, key=costs.get)


def verdict(fault, tests, catches, cap_s):
    """Caught, hung, survived, or capped: survived the tests that there was time for."""
    names = in_order(reaching(fault.path, fault.place, tests, set()), fault, tests, catches)
    chosen, spent_s = [], 0
    for name in names:
        if spent_s < cap_s:
            chosen.append(name)
            spent_s += tests[name].cpu_s
    if not chosen:
        return "survived", "no test reaches it"
    traced = any((fault.path, fault.place.name) in test.reached for test in tests.values())
    allowance_s, what, name = HANG_S if traced else COMPILING_S, "started", ""
    with planted(fault), running(sorted({name.partition("::")[0] for name in chosen}), Trial, chosen) as pipe:
        while what == "started":
            if not pipe.poll(allowance_s + (HANG_RATIO * tests[name].wall_s if name else HANG_S)):
                return "hung", name
            try:
                what, name = pipe.recv()
            except EOFError:
                return "caught", f"a crash in {name or 'an import'}"
    if what == "caught":
        catches[fault.path, name] += 1
        return what, name
    return "survived" if chosen == names else "capped", f"{len(chosen)} of {len(names)} tests"


def drawn(areas, seed, count):
    """Equally many from each area. An area's draw does not depend on which others are asked for."""
    for n, area in enumerate(areas):
        faults = faults_of(area)
        random.Random(f"{area} {seed}").shuffle(faults)
        print(f"{area}: {len(faults)} possible faults")
        yield from faults[: len(range(n, count, len(areas)))]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("areas", nargs="*", metavar="AREA", help=f"of {', '.join(AREAS)}; by default, all")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, default=40, help="faults in all")
    parser.add_argument("--again", nargs="+", metavar="FILE:LINE[:N]", help="these faults, in place of a draw")
    parser.add_argument("--cap", type=float, default=20, help="CPU seconds of tests for one fault")
    parser.add_argument("--tests", nargs="+", default=["tests"], metavar="PATH", help="only these folders and files")
    parser.add_argument("--remap", action="store_true", help="find again what each test reaches, after large changes")
    parser.add_argument("--list", action="store_true", help="show the faults, and run nothing")
    options = parser.parse_args()
    if unknown := set(options.areas) - set(AREAS):
        parser.error(f"no such area: {', '.join(unknown)}")
    refresh_scratch()
    if options.again:
        pools = ((label, faults_in(label.partition(":")[0])) for label in options.again)
        faults = [fault for label, pool in pools for fault in pool if f"{fault.label}:".startswith(f"{label}:")]
    else:
        faults = list(drawn(options.areas or list(AREAS), options.seed, options.count))
    if options.list or not faults:
        print("\n".join(f"{fault.label}  {fault.change}" for fault in faults) or "no such fault")
        return
    if options.remap:
        shutil.rmtree(CACHE / "map", ignore_errors=True)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    for library in LIBRARIES:
        importlib.import_module(library)
    tests, store, labels = mapped_tests(options.tests), CACHE / "catches", defaultdict(list)
    catches = pickle.loads(store.read_bytes()) if store.exists() else Counter()
    for fault in faults:
        began = time.monotonic()
        outcome, detail = verdict(fault, tests, catches, options.cap)
        labels[outcome].append(fault.label)
        store.write_bytes(pickle.dumps(catches))
        print(f"{fault.label}  {fault.change}\n    {outcome}, {time.monotonic() - began:.0f} s: {detail}", flush=True)
    caught = len(labels["caught"]) + len(labels["hung"])
    print(f"caught {caught} of {len(faults)} ({caught / len(faults):.0%}), {len(labels['hung'])} of them as hangs")
    print("survived:", *labels["survived"])
    print("survived as many tests as the cap allows:", *labels["capped"])


if __name__ == "__main__":
    main()
