# Tierline's wheel on top of its dependencies. hack/images builds it; the context holds the wheel.
ARG DEPENDENCIES
FROM ${DEPENDENCIES}
RUN --mount=type=bind,target=/context pip install --quiet --no-cache-dir --no-index --no-deps /context/*.whl
LABEL org.opencontainers.image.title=tierline org.opencontainers.image.licenses=Apache-2.0
USER 65532:65532
ENTRYPOINT ["tierline"]
