"""`make mutate`: mutmut puts one small fault at a time into the money code, and the fast tests must notice.

pyproject.toml names the modules and the tests. The work is done on a copy of the source in build/mutate.
"""

import argparse
import ast
import fnmatch
import json
import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
COPY = ROOT / "build/mutate"
MODULES = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["mutmut"]["only_mutate"]
LEAST_KILLED = 0.9
KILLED = ("killed", "timeout")  # a mutant that makes the tests hang has been noticed too
HIDING = ("property", "contextlib.contextmanager")  # mutmut leaves out a function that has one of these decorators


def undecorated(source):
    """Spells `@property` as `name = property(name)` after the function, which means the same and can be mutated."""
    lines = source.splitlines(keepends=True)
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.FunctionDef) and len(node.decorator_list) == 1:
            (decorator,) = node.decorator_list
            if (name := ast.unparse(decorator)) in HIDING:
                lines[decorator.lineno - 1] = ""
                lines[node.end_lineno - 1] += f"{' ' * node.col_offset}{node.name} = {name}({node.name})\n"
    return "".join(lines)


def copy_source():
    """Files keep their times, by which mutmut knows whether its mutants are still those of the source."""
    for folder in ("agent", "replay", "tests"):
        shutil.rmtree(COPY / folder, ignore_errors=True)
        shutil.copytree(ROOT / folder, COPY / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "config.toml"):
        shutil.copy2(ROOT / name, COPY / name)
    for module in MODULES:
        (COPY / module).write_text(undecorated((ROOT / module).read_text("utf-8")), "utf-8")
        shutil.copystat(ROOT / module, COPY / module)
    shutil.rmtree(COPY / "mutants/tests", ignore_errors=True)
    (COPY / "mutants/mutmut-stats.json").unlink(missing_ok=True)  # which test reaches which function may have changed


def verdicts(patterns):
    """For each module, what became of each chosen mutant."""
    from mutmut.stats import status_by_exit_code

    found = {}
    for module in MODULES:
        if (path := COPY / f"mutants/{module}.meta").exists():
            found[module] = {
                name: status_by_exit_code[code]
                for name, code in json.loads(path.read_text("utf-8"))["exit_code_by_key"].items()
                if any(fnmatch.fnmatch(name, pattern) for pattern in patterns)
            }
    return {module: mutants for module, mutants in found.items() if mutants}


def survivors(patterns):
    """With their verdicts. Those that no test reaches, or that have not been tried, are among them."""
    return {
        name: verdict for row in verdicts(patterns).values() for name, verdict in row.items() if verdict not in KILLED
    }


def run_mutmut(names, workers):
    command = [Path(sys.executable).with_name("mutmut"), "run", "--max-children", str(workers), *names]
    with tempfile.TemporaryDirectory() as scratch:  # a test run that is cut short leaves its folders behind
        if subprocess.run(command, cwd=COPY, env=os.environ | {"TMPDIR": scratch}).returncode:
            sys.exit("mutmut could not finish. The tests must pass without a mutant, and ONLY must match one.")


def write_survivors(patterns, path):
    from mutmut.mutation.diff_apply import get_diff_for_mutant

    os.chdir(COPY)
    path.write_text("".join(f"# {name}\n{get_diff_for_mutant(name)}\n\n" for name in survivors(patterns)), "utf-8")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="a part of a mutant's name, such as core.horizon or _plan_retry")
    parser.add_argument("--again", action="store_true", help="try only the mutants that the last run did not kill")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    patterns = [f"*{part}*" for part in options.only or [""]]
    if not options.again:
        shutil.rmtree(COPY, ignore_errors=True)
    copy_source()
    names = (options.again and survivors(patterns)) or (patterns if options.only else [])
    run_mutmut(names, options.workers)
    if untried := [name for name, verdict in survivors(patterns).items() if verdict == "not checked"]:
        run_mutmut(untried, options.workers)  # with --again, those of functions that have changed since the last run
    write_survivors(patterns, listing := COPY / "survivors.diff")

    rows = {module: [verdict in KILLED for verdict in row.values()] for module, row in verdicts(patterns).items()}
    rows["In all"] = everything = [killed for row in rows.values() for killed in row]
    for title, row in rows.items():
        print(f"{title:32} {sum(row):5} of {len(row):5} killed  {sum(row) / len(row):6.1%}")
    print(f"The survivors are in {listing.relative_to(ROOT)}.")
    if sum(everything) < LEAST_KILLED * len(everything):
        sys.exit(f"Fewer than {LEAST_KILLED:.0%} of the mutants were killed.")


if __name__ == "__main__":
    main()
