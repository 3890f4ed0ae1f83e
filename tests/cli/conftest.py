import shlex

import pytest

from terasolve.cli import main


@pytest.fixture
def run(capsys):
    """Run a command line, check its exit code, and return what it printed."""

    def command(line, code=0):
        with pytest.raises(SystemExit) as ended:
            main(shlex.split(line))
        printed = capsys.readouterr()
        assert ended.value.code == code, printed.err
        return printed.out + printed.err

    return command
