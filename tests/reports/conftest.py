import json

import pytest

from tests.support.terminal import ota_here


@pytest.fixture
def run(capsys):
    """Runs a command in this process, and gives its output. `run.status` and `run.warnings` are the last one's."""

    def run(*arguments):
        capsys.readouterr()
        try:
            run.status = ota_here(*arguments) or 0
        except SystemExit as ending:
            run.status = ending.code
        said = capsys.readouterr()
        run.warnings = said.err
        return json.loads(said.out) if "--json" in arguments else said.out

    return run
