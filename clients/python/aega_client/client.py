"""The way in to a server's studies."""

from types import TracebackType
from typing import Self, Unpack

from aega_client import conversion, limits
from aega_client.connection import Connection
from aega_client.generated import study_service_pb2 as pb
from aega_client.security import PathLike, find_token
from aega_client.study import RemoteStudy
from aega_core.problem.space import SpaceLike
from aega_core.study.options import expose_options
from aega_core.study.settings import Direction, Options, Settings


class Client:
    """A connection to `aega serve`, made at the first call. Threads may share it; processes may not.

    If a `with` block ends on an exception, the points still held go back to the server at once.

    Args:
        address: "HOST:PORT".
        token: the server's token. Otherwise it comes from `token_file`, $AEGA_TOKEN or
            $AEGA_TOKEN_FILE.
        tls: use TLS, trusting the system's certificate authorities.
        tls_ca: use TLS, trusting this PEM file. The default is $AEGA_TLS_CA; "" ignores that.
        insecure: allow an address other than loopback without both TLS and a token.
        connect_timeout: seconds until a server that has never answered is an error.
        reconnect_timeout: seconds until one that has stopped answering is.

    Raises:
        ValueError: here or in any call, for bad input.
        OSError: in any call. A ConnectionError if the server cannot be reached, a PermissionError
            for a wrong token, and otherwise trouble on the server, such as a full disk.
    """

    def __init__(
        self,
        address: str,
        *,
        token: str | None = None,
        token_file: PathLike | None = None,
        tls: bool = False,
        tls_ca: PathLike | None = None,
        insecure: bool = False,
        connect_timeout: float = 5.0,
        reconnect_timeout: float = 600.0,
    ) -> None:
        self._connection = Connection(
            address,
            token=find_token(token, token_file),
            tls=tls,
            tls_ca=tls_ca,
            insecure=insecure,
            connect_timeout=connect_timeout,
            reconnect_timeout=reconnect_timeout,
        )
        self._studies: dict[str, RemoteStudy] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        try:
            if error is not None:
                for study in list(self._studies.values()):
                    study._holdings.release_points(crashed=isinstance(error, Exception))
        finally:
            self.close()

    def close(self) -> None:
        """Disconnect. Points still held can be told from elsewhere, or go out again when their leases end."""
        self._connection.close()

    @expose_options
    def create_study(
        self,
        name: str,
        space: SpaceLike,
        *,
        direction: Direction | None = None,
        budget: int,
        **options: Unpack[Options],
    ) -> RemoteStudy:
        """Create a study with the arguments of `Optimizer`, or return it if it exists with the same.

        Any budget that the study has had counts as the same, so scripts outlive an extension.
        An existing study takes the `specification` and `absolute_sigma` that are given here.

        Raises:
            StudyExists: naming the settings that differ.
        """
        settings = Settings.from_arguments(space, direction=direction, budget=budget, **options)
        request = pb.CreateStudyRequest(name=name, settings=conversion.settings_to_message(settings))
        limits.check_settings(request.settings)
        return self._get_remote_study(self._connection.call_with_retry("CreateStudy", request).study)

    def study(self, name: str) -> RemoteStudy:
        """Return a study, or raise StudyNotFound."""
        return self._get_remote_study(
            self._connection.call_with_retry("GetStudy", pb.GetStudyRequest(study=name)).study
        )

    def study_names(self) -> list[str]:
        """The names of all studies, sorted."""
        pages = self._connection.iterate_pages("ListStudies", pb.ListStudiesRequest())
        return [name for page in pages for name in page.names]

    def delete_study(self, name: str) -> None:
        """Remove a study and all its evaluations for good, or raise StudyNotFound."""
        self._connection.call_with_retry("DeleteStudy", pb.DeleteStudyRequest(study=name))

    def _get_remote_study(self, description: pb.Study) -> RemoteStudy:
        study = self._studies.setdefault(description.uid, RemoteStudy(self._connection, description))
        study._update_description(description)
        return study
