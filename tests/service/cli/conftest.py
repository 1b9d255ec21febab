import csv
import json

import pytest

from wickgraph_service.cli import main


@pytest.fixture(params=["here", "there"])
def command(request, capsys, tmp_path, monkeypatch):
    """Run the command in an empty folder, by itself and against a server. `command.notes` is what it said beside."""
    place = ["--url", request.getfixturevalue("server").url] if request.param == "there" else []
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        found = main([*map(str, arguments), *place])
        printed = capsys.readouterr()
        assert found == status, printed.err
        run.notes = printed.err
        if "--csv" in arguments:
            return list(csv.DictReader(printed.out.splitlines()))
        return json.loads(printed.out) if "--json" in arguments and not status else printed

    return run
