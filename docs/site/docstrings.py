"""A Griffe extension that fits the package's docstrings to the reference."""

import logging
import re

import griffe

DOCTEST = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)
SEVERAL_NAMES = re.compile(r"^    \w+(?:, \w+)+(?=:)", re.MULTILINE)


class Strict(logging.Handler):
    """Zensical's strict mode lets a warning about a docstring pass, though the entry loses text."""

    def emit(self, record):
        raise RuntimeError(record.getMessage())


logging.getLogger().addHandler(Strict(logging.WARNING))


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring:
            # Markdown would read a doctest as a quotation, and Griffe a name after a space as a type.
            text = DOCTEST.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
            obj.docstring.value = SEVERAL_NAMES.sub(lambda m: m[0].replace(", ", ",\N{NO-BREAK SPACE}"), text)
