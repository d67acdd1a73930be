"""The explorer at `/` and Swagger UI at `/docs`. Neither loads anything from another host.

The pages hold no data, so they need no token; the routes that they call do. Their URLs are all
relative, so that they work behind a proxy that adds a prefix.
"""

from importlib.resources import files
from pathlib import Path

from fastapi import FastAPI, HTTPException, Request
from fastapi.responses import FileResponse, HTMLResponse

STATIC = Path(__file__).with_name("static")

# Named here because the system's table of types varies, and browsers refuse a mistyped module.
_MEDIA_TYPES = {".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
        "img-src 'self' data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",  # otherwise an upgrade could mix old and new modules
}


def add_pages(app: FastAPI, *, needs_token: bool, has_store: bool) -> None:
    """Serve the pages and their assets. `app` needs `docs_url=None`, since `/docs` is ours."""
    # The page is told both facts, so that it need not provoke a 401 or a 404 to learn them.
    explorer_html = (
        (STATIC / "index.html")
        .read_text("utf-8")
        .replace("{auth}", "bearer" if needs_token else "none")
        .replace("{store}", "yes" if has_store else "no")
    )
    docs_html = (STATIC / "docs.html").read_text("utf-8")
    swagger_ui = Path(str(files("fastapi_offline"))) / "static"
    paths = [*STATIC.iterdir(), swagger_ui / "swagger-ui-bundle.js", swagger_ui / "swagger-ui.css"]
    assets = {path.name: path for path in paths if path.suffix in _MEDIA_TYPES}

    async def explorer(_: Request) -> HTMLResponse:
        return HTMLResponse(explorer_html, headers=_HEADERS)

    async def docs(_: Request) -> HTMLResponse:
        return HTMLResponse(docs_html, headers=_HEADERS)

    async def asset(request: Request) -> FileResponse:
        path = assets.get(request.path_params["name"])
        if path is None:
            raise HTTPException(404)
        return FileResponse(path, headers=_HEADERS, media_type=_MEDIA_TYPES[path.suffix])

    for url, endpoint in (("/", explorer), ("/docs", docs), ("/static/{name}", asset)):
        app.add_route(url, endpoint, include_in_schema=False)
