"""wickgraph decode."""

import sys
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

import wickgraph as wg
from wickgraph.hosting import Array, brief
from wickgraph.tooling import (
    DECODING_METHODS,
    SHOT_FORMATS,
    Numbered,
    naming,
    read_observable_file,
    read_priors,
    read_shot_file,
    rows_from,
    shot_format_of,
    text_of_dem,
)
from wickgraph_service.cli.attending import BackgroundWork, progress_bar
from wickgraph_service.cli.command import add_place_and_time
from wickgraph_service.wire.json_text import Content, to_json

T = TypeVar("T")

_FURTHER_OUTPUTS = ("log_probabilities", "error_marginals", "likeliest_errors")
_MOST_PIECES = 32
_FEWEST_SHOTS_IN_A_PIECE = 4096


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument("dem", help="a detector error model, as stim writes it")
    parser.add_argument("shots", help="the detections, or - for standard input")
    parser.add_argument("--format", choices=SHOT_FORMATS, help="of the shots; by default the name's ending, or 01")
    parser.add_argument(
        "--appended-observables", action=BooleanOptionalAction, help="whether each shot ends in the true flips"
    )
    parser.add_argument("--observables", metavar="FILE", help="the true flips, to count the mistakes")
    parser.add_argument("--observables-format", choices=SHOT_FORMATS, help="by default the name's ending, or --format")
    parser.add_argument(
        "--fit", metavar="DEM", help="first learn the probabilities from the shots, and write them here"
    )
    parser.add_argument("--log-probabilities", action="store_true", help="also ln P of each set of flips")
    parser.add_argument("--error-marginals", action="store_true", help="also the probability of each error")
    parser.add_argument("--likeliest-errors", action="store_true", help="also a likeliest set of errors, as 0 and 1")
    parser.add_argument("--probabilities", metavar="FILE", help=".npy or CSV: each shot's own, one for each error")
    about = "auto: exact on any narrow model; passing: approximate, for errors split by ^"
    parser.add_argument("--method", choices=DECODING_METHODS, default="pfaffian", help=about)
    parser.add_argument("--json", action="store_true", help="as the service replies")
    add_place_and_time(parser)


def _from_file(path: str, read: Callable[[bytes], T]) -> T:
    try:
        return read(sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes())
    except OSError as error:
        raise wg.WickgraphError("invalid_file", f"{path}: {error.strerror}. Check the path.") from None
    except wg.WickgraphError as error:
        message = str(error).removeprefix("dem, ")
        raise wg.WickgraphError(error.code, f"{path}, {message}") from None


def _shots_and_truth(arguments: Namespace, decoder: wg.Decoder) -> tuple[Array, Array | None]:
    counts, format = (
        (decoder.detector_count, decoder.observable_count),
        arguments.format or shot_format_of(arguments.shots),
    )
    appended, truth = arguments.appended_observables, None
    if arguments.observables:
        own_format = arguments.observables_format or shot_format_of(arguments.observables) or arguments.format
        truth = _from_file(arguments.observables, lambda data: read_observable_file(data, counts[1], own_format))
        appended = bool(appended)  # the number of shots then shows a wrong reading
    shots, own_truth = _from_file(arguments.shots, lambda data: read_shot_file(data, *counts, format, appended))
    if truth is not None and len(truth) != len(shots):
        raise wg.WickgraphError(
            "invalid_file",
            f"{arguments.observables} has {len(truth)} shots, and {arguments.shots} has {len(shots)}. Match them, and "
            "give --appended-observables if the shots end in them.",
        )
    if truth is not None and own_truth is not None and (truth != own_truth).any():
        raise wg.WickgraphError(
            "invalid_file",
            f"{arguments.observables} differs from the observables in {arguments.shots}. Give one of them.",
        )
    return shots, own_truth if truth is None else truth


def _fitted(decoder: wg.Decoder, shots: Array, path: str) -> wg.Decoder:
    decoder = decoder.fit(shots)
    if report := decoder.fit_report:
        alike = f" The detections cannot tell these errors apart: {brief(report.indistinguishable, 200)}."
        print(
            f"The fit's log-likelihood is {report.log_likelihood:.6g} for a shot."
            + alike * bool(report.indistinguishable),
            file=sys.stderr,
        )
    try:
        Path(path).write_text(decoder.dem)
    except OSError as error:
        raise wg.WickgraphError("invalid_file", f"--fit {path}: {error.strerror}. Give a writable path.") from None
    return decoder


def _decode(arguments: Namespace, decoder: wg.Decoder, shots: Array, attempt: BackgroundWork) -> Content:
    """In pieces, so that the finished shots can be printed if it is stopped."""
    decoder = _fitted(decoder, shots, arguments.fit) if arguments.fit else decoder
    methods = {"predictions": decoder.decode_batch}
    methods |= {name: getattr(decoder, name) for name in _FURTHER_OUTPUTS if getattr(arguments, name)}
    priors, errors = None, Numbered("error", len(decoder.probabilities))
    if arguments.probabilities:
        with naming(arguments.probabilities):
            priors = read_priors(rows_from(arguments.probabilities, errors), len(shots), errors.count)
    reply = {name: method(shots[:0]) for name, method in methods.items()}
    for start in range(0, len(shots), size := max(_FEWEST_SHOTS_IN_A_PIECE, -(-len(shots) // _MOST_PIECES))):
        try:
            with wg.limits(progress=lambda _: None):
                own = priors if priors is None or len(priors) == 1 else priors[start : start + size]
                piece = {name: method(shots[start : start + size], own) for name, method in methods.items()}
        except wg.WickgraphError as error:
            if "shot" not in error.details:
                raise
            place = f"{arguments.shots}, shot {start + error.details['shot'] + 1}"
            raise wg.WickgraphError(error.code, f"{place}:{str(error).partition(':')[2]}") from None
        attempt.keep(reply := {name: np.concatenate([reply[name], piece[name]]) for name in reply})
        attempt.report(len(reply["predictions"]) / len(shots))
    return reply


def _print(arguments: Namespace, reply: Content, truth: Array | None) -> None:
    predictions = reply["predictions"]
    if truth is not None and len(predictions):
        reply = reply | {"mistakes": (mistakes := int((predictions != truth[: len(predictions)]).any(axis=1).sum()))}
        print(f"{mistakes} mistakes in {len(predictions)} shots.", file=sys.stderr)
    if arguments.json:
        print(to_json(reply).decode())
        return
    for flips, *others in zip(predictions, *(reply[name] for name in _FURTHER_OUTPUTS if name in reply), strict=True):
        print("".join(map(str, flips)), *(value for values in others for value in values.tolist()))


def run(arguments: Namespace) -> None:
    from wickgraph_service.client import Client

    side: Any = Client(arguments.url) if arguments.url else wg
    decoder: wg.Decoder = _from_file(arguments.dem, lambda data: side.Decoder(text_of_dem(data), arguments.method))
    shots, truth = _shots_and_truth(arguments, decoder)
    print(f"Read {len(shots)} shots for a {decoder}.", file=sys.stderr)
    attempt = None
    try:
        with progress_bar("decode", 1) as report:
            (attempt := BackgroundWork(lambda own: _decode(arguments, decoder, shots, own), report)).run(
                arguments.time_limit
            )
    finally:
        if attempt and attempt.reply:
            _print(arguments, attempt.reply, truth)
