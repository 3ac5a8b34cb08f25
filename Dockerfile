# The demo shop. docker-compose.yml runs it twice: as the shop and as its inventory.
FROM golang:1.26 AS build
# The image pins its own toolchain, and a cached one may be older than go.mod asks for.
ENV GOTOOLCHAIN=auto CGO_ENABLED=0
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN go build -trimpath -o /shop ./examples/shop

FROM scratch
# For an https OTLP endpoint.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /shop /shop
USER 65532:65532
# No shell in between, so that SIGTERM reaches the shop.
ENTRYPOINT ["/shop"]
