"""The settings file: one typed schema that validates it and yields its reference page."""

from fmwatch.config.loader import load_config, parse_config
from fmwatch.config.schema import Config

__all__ = ["Config", "load_config", "parse_config"]
