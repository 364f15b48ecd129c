"""A hook for mkdocs: a strict build fails if the reference lacks a public name."""

import importlib
import inspect
import logging
from typing import Any

log = logging.getLogger("mkdocs.hooks.complete")


def on_page_content(html: str, page: Any, **_: Any) -> None:
    if not page.file.src_uri.startswith("api/"):
        return
    module = importlib.import_module(page.title)
    for name in module.__all__:
        if not (inspect.ismodule(getattr(module, name)) or f'id="{page.title}.{name}"' in html):
            log.warning(f"{page.title}.{name} is not in {page.file.src_uri}. Give it a docstring.")
