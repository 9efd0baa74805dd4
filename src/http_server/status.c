#include "base/json_write.h"
#include "base/mem.h"
#include "http_server/server.h"

const char *pf_server_status_text(unsigned code)
{
    static const struct {
        unsigned code;
        const char *text;
    } statuses[] = {
        {200, "OK"},
        {201, "Created"},
        {202, "Accepted"},
        {204, "No Content"},
        {301, "Moved Permanently"},
        {302, "Found"},
        {303, "See Other"},
        {304, "Not Modified"},
        {307, "Temporary Redirect"},
        {308, "Permanent Redirect"},
        {400, "Bad Request"},
        {401, "Unauthorized"},
        {403, "Forbidden"},
        {404, "Not Found"},
        {405, "Method Not Allowed"},
        {406, "Not Acceptable"},
        {408, "Request Timeout"},
        {409, "Conflict"},
        {410, "Gone"},
        {411, "Length Required"},
        {413, "Content Too Large"},
        {414, "URI Too Long"},
        {415, "Unsupported Media Type"},
        {417, "Expectation Failed"},
        {421, "Misdirected Request"},
        {422, "Unprocessable Content"},
        {429, "Too Many Requests"},
        {431, "Request Header Fields Too Large"},
        {500, "Internal Server Error"},
        {501, "Not Implemented"},
        {502, "Bad Gateway"},
        {503, "Service Unavailable"},
        {504, "Gateway Timeout"},
        {505, "HTTP Version Not Supported"},
        {507, "Insufficient Storage"},
    };

    for (size_t i = 0; i < PF_COUNT(statuses); i++) {
        if (statuses[i].code == code) {
            return statuses[i].text;
        }
    }
    return code < 400 ? "Status" : "Error";
}

void pf_problem_write(pf_buf *out, unsigned code, const char *detail)
{
    pf_json_open(out, NULL, '{');
    pf_json_text(out, "type", "about:blank");
    pf_json_text(out, "title", pf_server_status_text(code));
    pf_json_uint(out, "status", code);
    pf_json_text(out, "detail", detail);
    pf_json_close(out, '}');
    pf_buf_add_char(out, '\n');
}
