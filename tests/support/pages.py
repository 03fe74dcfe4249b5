"""Runs the code on a page of the manual, and reads the pages that `thinwire report` writes."""

import re
import shlex
from html.parser import HTMLParser
from pathlib import Path

from tests.support.command import thinwire


def follow(page):
    """The names that the page's Python blocks define."""
    names = {}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", page.read_text("utf-8"), re.S):
        if language == "python":
            exec(code, names)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            program, *arguments = shlex.split(line)
            done = thinwire(*arguments)
            assert (program, done.status) == ("thinwire", 0), done.err
    return names


class Page(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.markup, self.tags, self.attributes, self.texts = markup, [], set(), []
        self.feed(markup)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes |= {name for name, _ in attributes}

    def handle_data(self, data):
        self.texts.append(data)

    @property
    def text(self):
        return "".join(self.texts)

    def picture(self, title):
        """The markup of the first picture whose title starts so."""
        return re.search(f'<svg [^>]*aria-label="{title}.*?</svg>', self.markup)[0]


def reported(model, *arguments):
    done = thinwire("report", model, *arguments)
    assert done.status == 0, done.err
    return Page(Path(model).with_suffix(".html").read_text("utf-8"))
