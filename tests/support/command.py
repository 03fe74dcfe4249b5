"""The command line, run in the test process."""

import contextlib
import io
import json
from dataclasses import dataclass

from thinwire.cli import main
from thinwire_common.mentions import Wording


@dataclass
class Finished:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


def thinwire(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
    printed = out.getvalue() + err.getvalue()
    assert Wording(printed) == printed, "the marks around an option were printed"
    return Finished(status, out.getvalue(), err.getvalue())
