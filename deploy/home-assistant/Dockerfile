FROM debian:13-slim
ARG BUILD_ARCH
COPY mbproxy-${BUILD_ARCH} /usr/bin/mbproxy
COPY run.sh /run.sh
# A copy over a network share loses the modes.
RUN chmod 755 /usr/bin/mbproxy /run.sh
CMD ["/run.sh"]
