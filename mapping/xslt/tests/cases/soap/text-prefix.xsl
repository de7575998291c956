<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform"
    xmlns:p="urn:places" exclude-result-prefixes="p">
  <xsl:variable name="upper" select="'ABCDEFGHIJKLMNOPQRSTUVWXYZ'"/>
  <xsl:variable name="lower">abcdefghijklmnopqrstuvwxyz</xsl:variable>
  <xsl:template match="/">
    <xsl:variable name="text" select="translate(normalize-space(//p:prefix), $upper, $lower)"/>
    <range dimension="name" low="{$text}" high="{$text}&#x10FFFF;"/>
  </xsl:template>
</xsl:stylesheet>
