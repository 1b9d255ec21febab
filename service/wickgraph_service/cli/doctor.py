"""wickgraph doctor."""

import json
from argparse import ArgumentParser, Namespace
from dataclasses import asdict

import wickgraph as wg
from wickgraph.tooling import examination


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="a line for the versions, each check, and auto's choice")


def _line(finding: examination.Finding) -> str:
    if finding.fault or finding.seconds is None:
        return f"  {finding.path:24}FAILED: {finding.fault}"
    row_ms = 1e3 * finding.seconds / finding.rows
    return f"  {finding.path:24}{'ok':8}{finding.first_seconds:13.2f}{finding.rows:7}{row_ms:15.3f}"


def run(arguments: Namespace) -> None:
    versions, findings = examination.versions(), list[examination.Finding]()
    print(json.dumps(versions) if arguments.json else "\n".join(f"{name:20}{text}" for name, text in versions.items()))
    for finding in examination.examine():
        if not arguments.json and not (findings and findings[-1].place == finding.place):
            print(f"\n{finding.place:34}first call, s   rows  then, ms a row")
        print(json.dumps(asdict(finding)) if arguments.json else _line(finding), flush=True)
        findings.append(finding)
    choice = examination.choice_of_auto(findings)
    print(json.dumps({"auto": choice}) if arguments.json else f"\n{choice}")
    if faulty := [each.place for each in findings if each.fault]:
        count, places = f"{len(faulty)} of {len(findings)} checks", ", ".join(dict.fromkeys(faulty))
        remedy = "" if "numba" in faulty else " Until it is mended, set WICKGRAPH_BACKEND=numba."
        raise wg.WickgraphError("failed_check", f"{count} failed, on {places}. Please report this output.{remedy}")
