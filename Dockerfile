# The slim image has a C compiler, which is all that the build needs besides Rust.
FROM rust:1.95-slim-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo install --locked --path . --root /out

FROM debian:bookworm-slim
# For upstreams with public certificates.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /out/bin/ringway /usr/local/bin/ringway
# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
EXPOSE 8080 9180
ENTRYPOINT ["ringway"]
CMD ["run", "--config", "/etc/ringway/config.yaml"]
