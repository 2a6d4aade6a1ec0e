# Build this with `make image`, which first stages the static programs and the
# empty directories in bin/image.
FROM scratch

COPY bin/image/programs/ /usr/local/bin/
# A new volume takes its owner from the directory that it covers.
COPY --chown=65532:65532 bin/image/state/ /var/lib/

USER 65532:65532
ENV PEERD_HOME=/var/lib/peerd
VOLUME /var/lib/peerd
EXPOSE 7650/tcp 7650/udp

# A lost quorum is the cluster's trouble, and does not make this container unhealthy.
HEALTHCHECK --interval=30s --timeout=20s --start-period=60s CMD ["peerctl", "health", "--guarantee", "signed"]
CMD ["peerd"]
