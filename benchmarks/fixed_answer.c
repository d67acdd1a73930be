/* The least that an HTTP server can do: one read and one write for each request, on epoll.
 *
 * It parses nothing, and takes each read for one request. That holds for wrk on loopback.
 * Usage: fixed_answer BODY_BYTES
 */
#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <unistd.h>

enum { MAX_EVENTS = 64, MAX_BODY_BYTES = 2000000, BUFFER_BYTES = 1 << 21 };

static int checked(int result, const char *call) {
    if (result < 0) {
        perror(call);
        exit(1);
    }
    return result;
}

static void watch(int poll, int fd) {
    struct epoll_event event = {.events = EPOLLIN, .data.fd = fd};
    checked(epoll_ctl(poll, EPOLL_CTL_ADD, fd, &event), "epoll_ctl");
}

static int listen_on_loopback(void) {
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    socklen_t length = sizeof address;
    int on = 1, listener = checked(socket(AF_INET, SOCK_STREAM, 0), "socket");
    checked(setsockopt(listener, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on), "setsockopt");
    checked(bind(listener, (struct sockaddr *)&address, length), "bind");
    checked(listen(listener, SOMAXCONN), "listen");
    checked(getsockname(listener, (struct sockaddr *)&address, &length), "getsockname");
    fprintf(stderr, "{\"event\": \"started\", \"address\": \"http://127.0.0.1:%d\"}\n",
            ntohs(address.sin_port));
    return listener;
}

int main(int argc, char **argv) {
    static char request[BUFFER_BYTES], answer[BUFFER_BYTES];
    int body_bytes = argc == 2 ? atoi(argv[1]) : 0;
    if (body_bytes < 1 || body_bytes > MAX_BODY_BYTES) {
        fprintf(stderr, "usage: fixed_answer BODY_BYTES, from 1 to %d\n", MAX_BODY_BYTES);
        return 2;
    }
    int head_bytes = sprintf(
        answer, "HTTP/1.1 200 OK\r\ncontent-type: application/json\r\ncontent-length: %d\r\n\r\n",
        body_bytes);
    memset(answer + head_bytes, ' ', body_bytes);
    signal(SIGPIPE, SIG_IGN);

    int listener = listen_on_loopback(), poll = checked(epoll_create1(0), "epoll_create1");
    watch(poll, listener);
    for (;;) {
        struct epoll_event events[MAX_EVENTS];
        int ready = epoll_wait(poll, events, MAX_EVENTS, -1);
        for (int i = 0; i < ready; i++) {
            int fd = events[i].data.fd;
            if (fd == listener)
                watch(poll, checked(accept(listener, NULL, NULL), "accept"));
            else if (read(fd, request, sizeof request) <= 0 ||
                     write(fd, answer, head_bytes + body_bytes) < 0)
                close(fd);
        }
    }
}
