"""wickgraph serve."""

from argparse import ArgumentParser, Namespace

from pydantic import ValidationError

import wickgraph as wg


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument("--host", help="default: 127.0.0.1")
    parser.add_argument("--port", type=int, help="default: 8000")
    parser.add_argument("--replicas", type=int, default=0, help="compute on this many replicas in a Ray cluster")
    parser.add_argument("--ray-address", help="the Ray cluster to join; by default one starts on this machine")


def run(arguments: Namespace) -> None:
    from wickgraph_service.api.listener import listen, serve
    from wickgraph_service.settings import Settings

    try:
        settings = Settings(
            **{name: value for name in ("host", "port") if (value := getattr(arguments, name)) is not None}
        )
    except ValidationError as error:
        fault = error.errors()[0]
        raise wg.WickgraphError(
            "invalid_setting", f"WICKGRAPH_{str(fault['loc'][0]).upper()}: {fault['msg']}."
        ) from None
    with listen(settings) as listener:
        if arguments.replicas <= 0:
            return serve(settings, listener)
        try:
            from wickgraph_service.scheduling.cluster import ClusterEngine
        except ImportError:
            raise wg.WickgraphError(
                "invalid_setting", '--replicas needs Ray. Run pip install ".[ray]" in the source.'
            ) from None
        serve(settings, listener, lambda: ClusterEngine(settings, arguments.replicas, arguments.ray_address))
