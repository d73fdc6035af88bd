"""The service without HTTP: live controllers that are kept in step with the store, views, export and import."""
