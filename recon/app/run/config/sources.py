"""Where Hydra finds config files, and how their bytes become text."""

import codecs
import json
from collections.abc import Iterator
from importlib import resources
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra.plugins.config_source import ConfigResult
from omegaconf import DictConfig, OmegaConf

from recon.app.run.config.schema import GROUPS

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class UserFolder(FileConfigSource):
    """A user's config folder. Hydra's own reader takes only plain UTF-8, and misses a header after a BOM."""

    @staticmethod
    def scheme() -> str:
        return "user"

    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path, self._normalize_file_name(config_path))
        text = _decode(path)
        header = self._get_header_dict(text)
        if config_path.startswith("experiment/"):
            header["package"] = header.get("package") or "_global_"
            config = read_experiment(path)
        else:
            config = OmegaConf.create(_nested(_parse(text, path), path))
        return ConfigResult(config=config, path=f"user://{self.path}", provider=self.provider, header=header)


def shipped_folder() -> Path:
    """The checkout's ``configs/`` when the code runs from a checkout, otherwise the installed copy."""
    beside = Path(__file__).resolve().parents[4] / "configs"
    return beside if (beside / "recon.yaml").is_file() else Path(str(resources.files("recon_configs")))


def read_experiment(path: Path) -> DictConfig:
    """An experiment file, in which ``task: deblur`` is short for Hydra's ``override /task: deblur``."""
    plain = _parse(_decode(path), path)
    chosen = [{f"override /{group}": plain.pop(group)} for group in GROUPS[:-1] if isinstance(plain.get(group), str)]
    plain = _nested(plain, path)
    return OmegaConf.create({**plain, "defaults": [*(plain.get("defaults") or []), *chosen]} if chosen else plain)


def _nested(plain: dict[Any, Any], path: Path) -> dict[Any, Any]:
    """``task.psf: disk:2`` as the command line reads it. Deeper down, as in a sweeper's params, a dot is a name's."""
    lines = []
    for key, value in plain.items():
        inner = value.items() if isinstance(value, dict) and value and key in GROUPS else ()
        lines += [(f"{key}.{name}", item) for name, item in inner] or [(str(key), value)]
    tree: dict[Any, Any] = {}
    for key, value in lines:
        *parents, name = key.split(".")
        node = tree
        for parent in parents:
            node = node.setdefault(parent, {}) if isinstance(node, dict) else node
        if not isinstance(node, dict) or name in node and not _disjoint(node[name], value):
            raise ValueError(f"{path} sets {key} twice")
        node[name] = node[name] | value if name in node else value
    return tree


def _disjoint(first: Any, second: Any) -> bool:
    return isinstance(first, dict) and isinstance(second, dict) and not first.keys() & second.keys()


def _decode(path: Path) -> str:
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in raw[:2]:  # YAML 1.2, section 5.2: UTF-16 needs no mark
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}: this is neither UTF-8 nor UTF-16; save the file as UTF-8") from error


def _with_labels_quoted(text: str, root: yaml.MappingNode) -> str:
    """YAML would read the label ``No`` as false, and ``1.10`` as 1.1."""
    for key in sorted(set(_labels(root, "")), key=lambda key: -key.start_mark.index):
        text = f"{text[: key.start_mark.index]}{json.dumps(key.value, ensure_ascii=False)}{text[key.end_mark.index :]}"
    return text


def _labels(node: yaml.Node, path: str) -> Iterator[yaml.ScalarNode]:
    for key, value in node.value if isinstance(node, yaml.MappingNode) else ():
        if path in ("methods.", "metrics.custom."):
            yield from [key] if isinstance(key, yaml.ScalarNode) and key.style is None and key.value != "<<" else []
        elif path in ("", "metrics."):
            yield from _labels(value, f"{path}{key.value}.")


def _parse(text: str, path: Path) -> dict[Any, Any]:
    try:
        if not isinstance(root := yaml.compose(text, yaml.SafeLoader), yaml.MappingNode):
            raise ValueError(f"{path} is empty, or not made of lines of the form 'key: value'")
        config = OmegaConf.create(_with_labels_quoted(text, root))
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        cure = "; indent with spaces, not tabs" if "\\t" in str(error.problem) else ""
        if "duplicate key" in str(error.problem):
            cure = "; to choose from a group and set its keys too, write them with dots, as in task.psf: disk:2"
        if "\xa0" in "".join(text.splitlines()[max(line - 2, 0) : line]):
            cure = "; there is a no-break space on or before this line, where YAML needs a plain one"
        raise ValueError(f"{path}, line {line}: not valid YAML: {error.problem}{cure}") from error
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not valid YAML: {error}") from error
    plain = OmegaConf.to_container(config)
    assert isinstance(plain, dict)
    return plain
