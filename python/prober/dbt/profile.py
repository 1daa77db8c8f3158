"""A project's settings, and the part of its profile that leads to its database. None of that is ever written anywhere."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..sql.database import Mistake

# The keys of the pipeline file's `[dbt]`.
Keys = Mapping[str, str]


def project_setting(project: Path, key: str) -> Any:
    if not (project / "dbt_project.yml").is_file():
        raise Mistake(f"{project} has no dbt_project.yml: name the folder of a dbt project")
    return rendered(_read(project / "dbt_project.yml").get(key))


def target_of(keys: Keys, folder: Path) -> dict[str, Any]:
    """The settings of the target. The paths in `keys` start from `folder`."""
    project = folder / keys["project"]
    name = keys.get("profile") or os.environ.get("DBT_PROFILE") or project_setting(project, "profile")
    file = _profiles_file(folder / keys["profiles_dir"] if "profiles_dir" in keys else None, project)
    profile = _read(file).get(name)
    if not isinstance(profile, dict) or not isinstance(profile.get("outputs"), dict):
        raise Mistake(f"{file} has no profile {name!r}: set DBT_PROFILES_DIR to the folder of the one that dbt uses")
    target = keys.get("target") or os.environ.get("DBT_TARGET") or rendered(profile.get("target", "default"))
    if not isinstance(profile["outputs"].get(target), dict):
        known = ", ".join(map(str, profile["outputs"]))
        raise Mistake(f"the profile {name!r} has no target {target!r}: set `target` under [dbt] to one of {known}")
    settings: dict[str, Any] = rendered(profile["outputs"][target])
    if settings.get("type") != keys["adapter"]:
        cause = (
            f"the target {target!r} is for {settings.get('type')}, and the models were compiled for {keys['adapter']}"
        )
        raise Mistake(f"{cause}: run `dbt compile` with the target that you want, and then `prober init --dbt`")
    return settings


def _profiles_file(named: Path | None, project: Path) -> Path:
    usual = [Path(it)] if (it := os.environ.get("DBT_PROFILES_DIR")) else [project, Path.home() / ".dbt"]
    for folder in [named] if named else usual:
        if (folder / "profiles.yml").is_file():
            return folder / "profiles.yml"
    places = " or ".join(map(str, [named] if named else usual))
    raise Mistake(f"there is no profiles.yml in {places}: set DBT_PROFILES_DIR, or `profiles_dir` under [dbt]")


def _read(file: Path) -> dict[str, Any]:
    import yaml

    try:
        contents = yaml.load(file.read_bytes(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    except yaml.YAMLError as error:
        # Its own message quotes the line, which may hold a password.
        mark = getattr(error, "problem_mark", None)
        raise Mistake(f"{file} is not YAML{f', at line {mark.line + 1}' if mark else ''}: mend it") from None
    return contents if isinstance(contents, dict) else {}


def rendered(value: Any) -> Any:
    """With its Jinja worked out, as far as a profile may use that."""
    if isinstance(value, dict):
        return {key: rendered(item) for key, item in value.items()}
    if isinstance(value, list):
        return [rendered(item) for item in value]
    if not isinstance(value, str) or not ("{{" in value or "{%" in value):
        return value
    import jinja2.sandbox

    jinja = jinja2.sandbox.SandboxedEnvironment(undefined=jinja2.StrictUndefined, keep_trailing_newline=True)
    jinja.filters.update(dict.fromkeys(["as_bool", "as_native", "as_number", "as_text"], lambda it: it))
    try:
        return jinja.from_string(value).render(env_var=_variable, var=_default)
    except jinja2.TemplateError:
        raise Mistake("a setting of the dbt profile has Jinja that Prober cannot work out: use only env_var") from None


def _variable(name: str, default: object = None) -> object:
    if default is None and name not in os.environ:
        raise Mistake(f"the dbt profile needs the environment variable {name}: set it as you do for dbt")
    return os.environ.get(name, default)


def _default(name: str, default: object = None) -> object:
    if default is None:
        raise Mistake(f"the dbt profile needs the var {name}, which Prober is not given: use env_var for it")
    return default
