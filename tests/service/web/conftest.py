from tests.service.web.browsing import watched_page  # noqa: F401
from tests.support.desk import clocked_service, desk  # noqa: F401
