"""Sends each task where a controller of the kind `tasks` says, and tells it what came of that."""

from mecbo_api._client.dispatch.dispatcher import AsyncDispatcher, Dispatcher
from mecbo_api._client.dispatch.spreading import AsyncDispatchTransport, DispatchTransport
from mecbo_api._client.dispatch.task import Task

__all__ = ["AsyncDispatchTransport", "AsyncDispatcher", "DispatchTransport", "Dispatcher", "Task"]
