"""What the pod's variables and AWS files say, read as the SDKs read them."""

import re
import ssl
from collections.abc import Mapping
from configparser import Error, RawConfigParser
from functools import cached_property
from urllib.parse import urlsplit

from tierline.agent.client import Client
from tierline.api.names import ENDPOINT_VARIABLES


class Environment:
    def __init__(self, variables: Mapping[str, str]) -> None:
        self._variables = variables

    def get(self, *names: str) -> str:
        """The first that is set. A Secret made with `echo` ends in a line break."""
        return next((value for name in names if (value := self._variables.get(name, "").strip())), "")

    def profile(self) -> dict[str, str]:
        """Read each time, since the kubelet replaces a mounted Secret."""
        name = self.get("AWS_PROFILE", "AWS_DEFAULT_PROFILE") or "default"
        config = self._section("AWS_CONFIG_FILE", name) | self._section("AWS_CONFIG_FILE", f"profile {name}")
        return config | self._section("AWS_SHARED_CREDENTIALS_FILE", name)

    @cached_property
    def region(self) -> str:
        return self.get("AWS_REGION", "AWS_DEFAULT_REGION") or self.profile().get("region", "us-east-1")

    @cached_property
    def s3_endpoint(self) -> str:
        """Empty for AWS."""
        if endpoint := self.get(*ENDPOINT_VARIABLES):
            return endpoint
        profile = self.profile()
        services = self._section("AWS_CONFIG_FILE", f"services {profile.get('services')}")
        nested = re.search(r"endpoint_url\s*=\s*(\S+)", services.get("s3", ""))
        return nested[1] if nested else profile.get("endpoint_url", "")

    def is_on(self, setting: str) -> bool:
        """Such as `use_fips_endpoint`, from its variable or the profile."""
        return (self.get(f"AWS_{setting.upper()}") or self.profile().get(setting, "")).lower() == "true"

    def aws_endpoint(self, service: str, region: str) -> str:
        return f"https://{service}.{region}.amazonaws.com{'.cn' if region.startswith('cn-') else ''}"

    def client(self, url: str) -> Client:
        """One that goes through the pod's proxy, and trusts the pod's certificates."""
        return Client(url, self.proxy_for(url), lambda: self._tls)

    def proxy_for(self, url: str) -> str:
        parts = urlsplit(url)
        if proxy := self.get(f"{parts.scheme}_proxy", f"{parts.scheme.upper()}_PROXY"):
            from urllib.request import proxy_bypass_environment  # type: ignore[attr-defined]

            if not proxy_bypass_environment(parts.netloc, {"no": self.get("no_proxy", "NO_PROXY")}):
                return proxy
        return ""

    @cached_property
    def _tls(self) -> ssl.SSLContext:
        return ssl.create_default_context(cafile=self.get("AWS_CA_BUNDLE") or None)

    def _section(self, variable: str, name: str) -> dict[str, str]:
        parser = RawConfigParser(strict=False)
        try:
            parser.read(self.get(variable))
        except (Error, UnicodeDecodeError):  # the parser's own message may quote a key
            raise ValueError(f"the file in {variable} cannot be parsed") from None
        return dict(parser[name]) if parser.has_section(name) else {}
