"""Options that several commands take."""

from typing import Annotated

from typer import Argument, Option

DEFAULT_DB = "sqlite:///mecbo.db"
DEFAULT_URL = "http://127.0.0.1:8000"

Db = Annotated[str, Option(envvar="MECBO_DB", metavar="URL", help="sqlite:///PATH or postgresql://…")]
Url = Annotated[str, Option(envvar="MECBO_URL", help="The server. Its key is read from MECBO_API_KEY.")]
Deployment = Annotated[str, Argument(help="A deployment's id.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON, not a table.")]
