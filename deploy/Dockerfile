# From the repository's root: docker build -f deploy/Dockerfile -t iamgate .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked

# The same Debian release as above, since the binary links its glibc.
FROM debian:bookworm-slim
# Roots for fetching issuers' keys over HTTPS.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /src/target/release/iamgate /usr/local/bin/
# The default addresses are loopback, which nothing outside a container reaches.
ENV IAMGATE_POLICY=/etc/iamgate \
    IAMGATE_LISTEN=0.0.0.0:9191 \
    IAMGATE_ADMIN=0.0.0.0:9192
# Numeric, so that Kubernetes can verify runAsNonRoot.
USER 65532:65532
EXPOSE 9191 9192
ENTRYPOINT ["iamgate"]
CMD ["serve"]
