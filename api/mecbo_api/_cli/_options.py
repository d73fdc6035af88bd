"""Options that several commands take."""

from typing import Annotated

from typer import Option

DEFAULT_DB = "sqlite:///mecbo.db"

Db = Annotated[str, Option(envvar="MECBO_DB", metavar="URL", help="sqlite:///PATH or postgresql://…")]
