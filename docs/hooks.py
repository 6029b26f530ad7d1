"""What MkDocs does to a page before it renders it."""

import re
from typing import Any


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Keep an index such as [state][action] in a setting's help from being read as a link into the API reference."""
    if page.file.src_uri != "settings.md":
        return markdown
    return re.sub(r"(`[^`]*`)|\]\[", lambda match: match[1] or r"]\[", markdown)
