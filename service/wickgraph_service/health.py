"""`python -m wickgraph_service.health` succeeds if the service on this machine is ready. It knows no proxy."""

import http.client
import os
import sys


def is_ready() -> bool:
    host, port = os.environ.get("WICKGRAPH_HOST") or "0.0.0.0", os.environ.get("WICKGRAPH_PORT", "")
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    connection = http.client.HTTPConnection(host, int(port) if port.isdecimal() else 8000, timeout=10)
    try:
        connection.request("GET", "/v2/health/ready")
        return connection.getresponse().status == 200
    except (OSError, http.client.HTTPException):
        return False


if __name__ == "__main__":
    sys.exit(not is_ready())
