<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform">
  <xsl:template match="/">
    <tags><xsl:copy-of select="//tag[not(. = preceding::tag)]"/></tags>
  </xsl:template>
</xsl:stylesheet>
