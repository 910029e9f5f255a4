# Tierline's wheel on top of its dependencies. hack/images builds it, with the wheel as the context.
ARG DEPENDENCIES
FROM ${DEPENDENCIES}
RUN --mount=type=bind,target=/context pip install --quiet --no-cache-dir --no-index --no-deps /context/*.whl
LABEL org.opencontainers.image.title=tierline org.opencontainers.image.licenses=Apache-2.0
USER 65532:65532
ENTRYPOINT ["tierline"]
