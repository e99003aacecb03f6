from tests.web.browsing import watched_page  # noqa: F401
