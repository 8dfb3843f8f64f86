"""MkDocs hooks: the pages from outside docs/, their links, and mathematics as MathML."""

import base64
import html
import inspect
import json
import re
from collections.abc import Iterator
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
PACKAGE = "ising_kuramoto_jax"
WIDGET = "application/vnd.jupyter.widget-view+json"
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"), key=lambda path: int(path.stem.split("_")[0]))
# The pages link to files of the repository. These are their places on the site.
PLACES = {
    r"docs/": "",
    r"(\.\./)?README\.md": "index.md",
    r"(\.\./)?notebooks/(\w+)\.ipynb": r"notebooks/\g<3>.md",
    r"(\.\./)?notebooks/?(?=\))": f"notebooks/{NOTEBOOKS[0].stem}.md",
    r"(\.\./)?examples/?(?=\))": "examples.md",
    r"(\.\./)?CITATION\.cff": "citation.md",
}

Generated = Iterator[tuple[str, str | bytes]]


def _read(path: Path) -> str:
    return path.read_text(encoding="utf-8")


def _fenced(text: str, language: str) -> str:
    return f"```{language}\n{text.rstrip()}\n```"


def _notebook(path: Path) -> Generated:
    """The page and the plots of a notebook, from its saved outputs."""
    parts = []
    for cell in json.loads(_read(path))["cells"]:
        source = "".join(cell["source"])
        parts.append(source if cell["cell_type"] == "markdown" else _fenced(source, "python"))
        for output in cell.get("outputs", ()):
            data = {kind: "".join(value) for kind, value in output.get("data", {}).items()}
            if "image/png" in data:
                name = f"{path.stem}_{len(parts)}.png"
                yield f"notebooks/{name}", base64.b64decode(data["image/png"])
                parts.append(f"![The plot of the cell above]({name})")
            elif output["output_type"] != "display_data" and WIDGET not in data:  # no bars, sliders
                text = data.get("text/plain") or "".join(output["text"])
                parts.append(_fenced(text, "{.text .output .no-copy}"))
    parts.append(f"[Download this notebook](./{path.name})")
    yield f"notebooks/{path.name}", path.read_bytes()
    yield f"notebooks/{path.stem}.md", "\n\n".join(parts)


def _is_result_or_error(value: Any) -> bool:
    return inspect.isclass(value) and issubclass(value, tuple | Exception)


def _reference(path: str) -> Generated:
    """A page for the module's public names, and one for each public module in it."""
    module = import_module(path)
    parts = [f"# {path.replace(f'{PACKAGE}.', 'ik.')}", inspect.getdoc(module) or ""]
    parts.append(
        "Examples assume `import numpy as np, jax, jax.numpy as jnp, ising_kuramoto_jax as ik`."
    )
    for name in sorted(module.__all__, key=lambda n: _is_result_or_error(getattr(module, n))):
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from _reference(f"{path}.{name}")
        elif callable(value):
            parts.append(f"::: {path}.{name}")
    yield f"reference/{path.rpartition('.')[2]}.md", "\n\n".join(parts)


def _generated() -> Generated:
    yield "index.md", _read(ROOT / "README.md")
    yield "citation.md", "# Citation\n\n" + _fenced(_read(ROOT / "CITATION.cff"), "yaml")
    examples = [
        f"## examples/{path.name}\n\n{_fenced(_read(path), 'toml')}"
        for path in sorted(ROOT.glob("examples/*.toml"))
    ]
    yield "examples.md", "\n\n".join(["# Example sweep files", *examples])
    for path in NOTEBOOKS:
        yield from _notebook(path)
    yield from _reference(PACKAGE)
    # MathML needs a font with mathematical tables, which not every system has.
    font = metadata.distribution("ziamath").locate_file("ziamath/fonts/STIXTwoMath-Regular.ttf")
    yield "theme/math.ttf", font.read_bytes()


def on_config(config: MkDocsConfig) -> None:
    section = next(entry for entry in config.nav if "Notebooks" in entry)
    section["Notebooks"] = [f"notebooks/{path.stem}.md" for path in NOTEBOOKS]


def on_files(files: Files, config: MkDocsConfig) -> None:
    for place, content in _generated():
        files.append(File.generated(config, place, content=content))


def on_page_markdown(markdown: str, **_: Any) -> str:
    for target, place in PLACES.items():
        markdown = re.sub(rf'(\]\(|src="){target}', rf"\g<1>{place}", markdown)
    return markdown


def _mathml(match: re.Match[str]) -> str:
    tag, latex = match.groups()
    mathml = convert(html.unescape(latex).strip(), display="block" if tag == "div" else "inline")
    # A browser would space the bars of a modulus as it does a binary operator.
    mathml = re.sub(r"<mo([^>]*>&#x0007C;)", r'<mo lspace="0" rspace="0"\1', mathml)
    return f'<{tag} class="math">{mathml}</{tag}>'


def _scripts(match: re.Match[str]) -> str:
    """Plain text such as K_c and e^(-t), with real subscripts and superscripts."""
    if match["kept"]:
        return match["kept"]
    text = re.sub(
        r"(?<![a-zA-Z_])([^\W\d_])_(?:\(([^()]+)\)|([^\W_])(?![a-zA-Z_]))",
        r"\1<sub>\2\3</sub>",
        match[0],
    )
    return re.sub(r"\^\(([^()]+)\)", r"<sup>\1</sup>", text)


def on_page_content(content: str, **_: Any) -> str:
    formula = r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>'
    content = re.sub(formula, _mathml, content, flags=re.S)
    # mkdocstrings puts a dash after the name of a result, even if it has none.
    content = re.sub(r'(field-body">)\s*–', r"\1", content)
    text = r"(?P<kept><(code|math)\b.*?</\2>|<[^>]*>)|[^<]+"
    return re.sub(text, _scripts, content, flags=re.S)
