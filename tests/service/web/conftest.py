from tests.service.web.browsing import watched_page  # noqa: F401
