"""Judge the package on random problems with exact answers. docs/measurements/trials.md explains the columns."""

import argparse
import secrets
import time
from collections.abc import Iterable

import torch

from .outcomes import Finding
from .parts import PARTS, run_part
from .places import Place
from .stored import store, write_page
from .summaries import grouped


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.trials", description=__doc__)
    parser.add_argument("part", nargs="?", choices=list(PARTS), help="default: all")
    parser.add_argument("--draw", type=int, help="the number that fixes every seed; default: a fresh one")
    parser.add_argument("--family", help="run this family only")
    parser.add_argument("--size", type=float, default=1.0, help="multiplies the number of problems")
    parser.add_argument("--workers", type=int, default=1, help="how many processes run problems")
    parser.add_argument("--misses", type=int, default=1, help="how many of each fault to list for each family")
    parser.add_argument(
        "--store", action="store_true", help="write benchmarks/results/trials.json and the docs' tables"
    )
    replay = parser.add_argument_group("replaying")
    replay.add_argument("--problem", type=int, help="print every answer to this problem of the family")
    replay.add_argument("--setting", help="only this setting of statistics")
    replay.add_argument("--run", type=int, help="only this run, or this question of estimate")
    arguments = parser.parse_args()
    families = {family for name, part in PARTS.items() if arguments.part in (None, name) for family in part.families}
    if arguments.family not in (None, *families):
        parser.error(f"--family must be one of {', '.join(sorted(families))}")
    if arguments.size <= 0 or arguments.workers < 1:
        parser.error("--size and --workers must be positive")
    if arguments.problem is not None and None in (arguments.part, arguments.draw, arguments.family):
        parser.error("--problem needs a part, --draw and --family")
    if arguments.setting is not None and (arguments.problem is None or arguments.part != "statistics"):
        parser.error("--setting needs statistics and --problem")
    if arguments.run is not None and arguments.problem is None:
        parser.error("--run needs --problem")
    if arguments.store and arguments.family:
        parser.error("--store needs all the families")
    return arguments


def replay(arguments: argparse.Namespace) -> None:
    part = PARTS[arguments.part]
    place = Place(arguments.part, arguments.draw, arguments.family, arguments.problem)
    selection = {"setting_name": arguments.setting, "only_run": arguments.run}
    records = part.run(place, **{name: value for name, value in selection.items() if value is not None})
    for finding in part.findings(records):
        print(f"{finding.fault.upper():12}{finding.description}")


def print_faults(findings: Iterable[Finding], count: int) -> None:
    faults = (finding for finding in findings if finding.fault)
    for (fault, family), own in sorted(grouped(faults, lambda finding: (finding.fault, finding.family)).items()):
        for finding in sorted(own, key=lambda finding: -finding.severity)[:count]:
            print(f"{fault}, {family} (of {len(own)}): {finding.description}\n    {finding.command}")


def main() -> None:
    arguments = parse()
    torch.set_num_threads(1)
    if arguments.problem is not None:
        replay(arguments)
        return
    draw = secrets.randbelow(10**6) if arguments.draw is None else arguments.draw
    print(f"Draw {draw}", flush=True)
    for name, part in PARTS.items():
        families = [family for family in part.families if arguments.family in (None, family)]
        if arguments.part not in (None, name) or not families:
            continue
        started = time.perf_counter()
        records = run_part(name, draw, families, arguments.size, arguments.workers)
        tables = part.tables(records)
        for table in tables:
            print(f"\n{table.text()}\n")
        print_faults(part.findings(records), arguments.misses)
        print(f"\nDraw {draw}: {name} took {time.perf_counter() - started:.0f} s", flush=True)
        if arguments.store:
            store(name, draw, arguments.size, tables)
            write_page()


if __name__ == "__main__":
    main()
