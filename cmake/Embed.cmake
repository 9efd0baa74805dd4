# Writes the file INPUT as the C source OUTPUT, which defines the pf_str SYMBOL.
file(READ ${INPUT} hex HEX)
string(REGEX REPLACE "(..)" "0x\\1," bytes "${hex}")
file(WRITE ${OUTPUT} "#include \"base/str.h\"
static const unsigned char bytes[] = {${bytes}0};
const pf_str ${SYMBOL} = {(const char *)bytes, sizeof bytes - 1};
")
