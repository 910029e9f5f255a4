# Kueue's controller, for make test-kueue. Its chart expects this path.
FROM scratch
COPY kueue /manager
USER 65532:65532
